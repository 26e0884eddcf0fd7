"""Starting points that are spread more widely than the posterior."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdiag._ops.platform import matmul
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree, as_floats, holds_tracers, to_host
from jaxdiag.criteria._base import Criterion
from jaxdiag.criteria._modern import NestedRhat
from jaxdiag.criteria._thorough import or_default

_ROUNDING = 1e-4


def overdispersed_inits(
    key: Array, mean: PyTree, cov: PyTree, num_chains: int, *, inflation: float = 4.0
) -> PyTree:
    """Starts from `N(mean, inflation * cov)`, in a tree like `mean` with chains first.

    Diagnostics that compare chains can only see a failure to mix if the chains began apart.

    Args:
        mean: a pytree, such as the posterior mode.
        cov: one variance, a tree of variances like `mean`, or a matrix over the leaves of
            `mean` in the order of `jax.tree.leaves`.

    >>> jd.overdispersed_inits(jax.random.key(0), {"beta": jnp.zeros(3)}, 1.0, 4)["beta"].shape
    (4, 3)
    """
    num_chains = options.integer("num_chains", num_chains, 1)
    inflation = options.inside("inflation", inflation, 0)
    mean = as_floats(mean)
    centre, unravel = ravel_pytree(mean)
    cov = _flat_covariance(cov, mean, centre.size).astype(centre.dtype)
    variances = jnp.diag(cov) if cov.ndim == 2 else cov
    _require(
        jnp.all((variances >= 0) & jnp.isfinite(variances)), "has a negative or missing variance"
    )
    noise, sd = jax.random.normal(key, (num_chains, centre.size), centre.dtype), jnp.sqrt(variances)
    if cov.ndim == 2:
        noise = matmul(noise, _correlation_root(cov, jnp.where(sd > 0, sd, 1)))
    return jax.vmap(unravel)(centre[None] + inflation**0.5 * sd[None] * noise)


def superchain_size(criterion: Criterion | None, num_chains: int) -> int:
    """How many consecutive chains must share a start for the criterion's nested R-hat, or 1."""
    rules = [rule for rule in or_default(criterion)._rules if isinstance(rule, NestedRhat)]
    counts = [rule.num_superchains for rule in rules if num_chains % rule.num_superchains == 0]
    return num_chains // min(counts, default=num_chains)


def warn_unless_shared(starts: PyTree, size: int, name: str, stacklevel: int = 3) -> None:
    """Warn the caller's caller if some group of `size` chains does not start at one point."""
    if size == 1 or holds_tracers(starts):
        return
    groups = (
        to_host(x).reshape(len(x) // size, size, *x.shape[1:]) for x in jax.tree.leaves(starts)
    )
    if not all((group == group[:, :1]).all() for group in groups):
        warnings.warn(
            f"{name} differ within a superchain. Nested R-hat can then pass chains that have never "
            f"left their starts. Give each {size} consecutive chains one start, with jnp.repeat.",
            stacklevel=stacklevel,
        )


def _flat_covariance(cov: PyTree, mean: PyTree, size: int) -> Array:
    """A vector of variances or a matrix, over the flattened `mean`."""
    structure: PyTree = jax.tree.structure(cov)
    if structure == jax.tree.structure(mean) and all(
        jax.tree.leaves(jax.tree.map(lambda c, m: np.shape(c) in ((), m.shape), cov, mean))
    ):
        return ravel_pytree(jax.tree.map(lambda c, m: jnp.broadcast_to(c, m.shape), cov, mean))[0]
    if jax.tree_util.treedef_is_leaf(structure) or isinstance(cov, list):
        array = jnp.asarray(cov)
        if array.shape in ((), (size,), (size, size)):
            return array if array.ndim else jnp.broadcast_to(array, (size,))
    raise ValueError(
        f"cov has shape {jax.tree.map(np.shape, cov)}. Pass one variance, a tree of variances "
        f"shaped {jax.tree.map(np.shape, mean)}, or a {size} x {size} matrix."
    )


def _correlation_root(cov: Array, sd: Array) -> Array:
    """A root that exists for singular matrices too, where a Cholesky factor would be NaN."""
    correlation = cov / sd[:, None] / sd[None]
    values, vectors = jnp.linalg.eigh(correlation)
    _require(jnp.abs(correlation - correlation.T).max() <= 100 * _ROUNDING, "is not symmetric")
    _require(values[0] >= -_ROUNDING * values[-1], "is not positive semi-definite")
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T


def _require(holds: Array, fault: str) -> None:
    if not isinstance(holds, jax.core.Tracer) and not holds:
        raise ValueError(
            f"cov {fault}. Pass variances or a covariance matrix, not a factor or a Hessian."
        )
