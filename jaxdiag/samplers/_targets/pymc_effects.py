"""The group effects of a PyMC model: variables of a location and a scale that others set."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.effects import Correlated, Effect, RandomWalk
from jaxdiag.samplers._targets.pytensor_graphs import pytensor, sources_of

_STANDARD = {
    "Normal": stats.norm,
    "Cauchy": stats.cauchy,
    "Laplace": stats.laplace,
    "Logistic": stats.logistic,
    "Gumbel": stats.gumbel_r,
}


class Family(NamedTuple):
    """What makes an `Effect` from the values of the `parameters`: location, scale and others."""

    effect: Callable[..., Effect]
    parameters: tuple[Any, ...]


def family_of(site: Any, transform: Any, latent: Collection[Any]) -> Family | None:
    """None for a variable that stays as it is written."""
    family = _family(site, transform)
    return family if family and sources_of([family.parameters[1]], latent) else None


def _family(site: Any, transform: Any) -> Family | None:
    transforms = require("pymc.distributions.transforms", "pymc")
    normal = partial(Effect, standard=stats.norm.logpdf)
    if _is_exactly(site, "LogNormal") and type(transform) is transforms.LogTransform:
        return Family(normal, _parameters(site))
    if _is_exactly(site, "ZeroSumNormal") and type(transform) is transforms.ZeroSumTransform:
        is_default = sorted(transform.zerosum_axes) == list(range(-site.owner.op.ndim_supp, 0))
        zero = pytensor("tensor").zeros(())
        return Family(normal, (zero, _parameters(site)[0])) if is_default else None
    if transform is not None:
        return None
    for name, standard in _STANDARD.items():
        if _is_exactly(site, name):
            return Family(partial(Effect, standard=standard.logpdf), _parameters(site))
    if _is_exactly(site, "StudentT"):
        nu, loc, scale = _parameters(site)
        return Family(_student_t, (loc, scale, nu))
    if _is_exactly(site, "MvNormal"):
        loc, covariance = _parameters(site)
        factor = pytensor("tensor").linalg.cholesky(covariance)
        return Family(partial(Correlated.of, standard=stats.norm.logpdf), (loc, factor))
    if _is_exactly(site, "RandomWalk"):
        return _random_walk(*site.owner.inputs[:2])
    return None


def _is_exactly(site: Any, name: str) -> bool:
    """A subclass may have any density."""
    kind = getattr(require("pymc", "pymc"), name).rv_type
    return site.owner is not None and type(site.owner.op) is kind


def _parameters(site: Any) -> tuple[Any, ...]:
    return tuple(site.owner.op.dist_params(site.owner))


def _student_t(loc: Array, scale: Array, nu: Array) -> Effect:
    return Effect(loc, scale, lambda x: jnp.where(nu > 0, stats.t.logpdf(x, nu), -jnp.inf))


def _random_walk(*parts: Any) -> Family | None:
    """From the distributions of its first entry and of its steps, which have time first."""
    if not all(_is_exactly(part, "Normal") for part in parts):
        return None

    def by_time(index: int) -> Any:
        values = [tensor.broadcast_to(_parameters(part)[index], part.shape) for part in parts]
        return tensor.moveaxis(tensor.concatenate(values), 0, -1)

    tensor = pytensor("tensor")
    return Family(partial(RandomWalk, standard=stats.norm.logpdf), (by_time(0), by_time(1)))
