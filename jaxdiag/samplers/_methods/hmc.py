"""What NUTS and the lockstep sampler share: their state, their params, and the target."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import Warmup
from jaxdiag._util.trees import PyTree, readable
from jaxdiag.samplers._targets.centring import Centring, Priors
from jaxdiag.samplers._targets.density import (
    Point,
    Posterior,
    as_tree,
    as_vector,
    as_vectors,
    one_chain,
)

# Errors of the energy that count as a divergence. The usual one is Stan's. In a funnel, chains can
# stay out of the neck for thousands of steps without reaching it, and they do reach the strict one.
USUAL_ERROR, STRICT_ERROR = 1000, 100


class HmcState(NamedTuple):
    """The state of all chains.

    A step only evaluates a chain whose gradient is NaN. All who need the density at a new position
    use that, so that it is compiled once.

    Attributes:
        position: the draw. For a NumPyro model it is constrained, and has deterministic sites.
        kernel_state: the sampler's own position, with the log density and gradient there.
        num_gradients: each chain's, since it started.
        centring, priors: what that position means, if it has recentred group effects.
    """

    position: PyTree
    kernel_state: Point
    num_gradients: Array
    centring: Centring | None = None
    priors: Priors | None = None

    @property
    def logdensity(self) -> Array:
        return self.kernel_state.logdensity

    def as_written(self) -> tuple[PyTree, Array]:
        """The unconstrained position of the target as it is written, and its log density."""
        position, logdensity, _ = self.kernel_state
        if self.centring is None or self.priors is None:
            return position, logdensity
        values = self.centring.value(as_vectors(position), self.priors)
        jacobian = self.centring.log_jacobian(self.priors)
        return as_tree(values, one_chain(position)), logdensity - jacobian

    def moved_to(self, vectors: Array, moves: Array) -> "HmcState":
        """With those chains at new positions, for the next step to evaluate."""
        position, logdensity, gradient = self.kernel_state
        old, like = (as_vectors(position), as_vectors(gradient)), one_chain(position)
        new = (xp.where(moves[:, None], *x) for x in zip((vectors, xp.nan), old, strict=True))
        position, gradient = (as_tree(x, like) for x in new)
        return self._replace(kernel_state=Point(position, logdensity, gradient))


class HmcParams(NamedTuple):
    """What a step takes beside the state.

    Attributes:
        tuning: all that the warm-up chooses, in the method's own type.
        data: the arrays that were bound to the target. The loop itself has None here.
        num_retries: how often divergences have made `sample` shorten the step.
    """

    tuning: Any
    data: Any
    num_retries: Array


@dataclass(frozen=True, eq=False)
class Kernel:
    """A step that `sample` takes. As a pytree its leaves are the posterior's data."""

    posterior: Posterior
    max_tree_depth: int = field(metadata={"static": True})

    is_traced = True

    def __call__(self, key: Array, state: HmcState, params: HmcParams) -> tuple[HmcState, Any]:
        raise NotImplementedError

    def state_at(self, points: Point, num_gradients: Array, centring: Centring | None) -> HmcState:
        position, gradient = (as_tree(x, self.posterior.like) for x in points[::2])
        draw, priors = jax.vmap(self.posterior.draw)(position, centring)
        point = Point(position, points.logdensity, gradient)
        return HmcState(draw, point, num_gradients, centring, priors)

    def point_at(self, vector: Array, centring: Centring | None) -> Point:
        value, gradient = self.posterior.density(as_tree(vector, self.posterior.like), centring)
        # Where a normalising constant has rounded to 0, a chain would be caught for ever.
        value = jnp.where(value == jnp.inf, -jnp.inf, value)
        return Point(vector, value.astype(vector.dtype), as_vector(gradient))


@dataclass(frozen=True, eq=False)
class HmcWarmup(Warmup):
    """A warm-up of `sample`.

    Attributes:
        rate: of acceptance. NaN is ours to choose.
        slowdown: as in `metric_choice`.
        effects: the sites to recentre.
    """

    max_steps: Any
    rate: Any
    most_retries: Any
    max_tree_depth: int = field(metadata={"static": True})
    slowdown: Any = 0.0
    effects: tuple[str, ...] = field(default=(), metadata={"static": True})

    runs_in_numpy = can_retry = True
    shortening = 0.6

    def kernel(self, posterior: Posterior) -> Kernel:
        raise NotImplementedError

    def starting(self, params: HmcParams) -> HmcParams:
        """Those of the first step, from the ones that the search for starts gives."""
        return params

    def shortened(self, tuning: Any) -> Any:
        """For a retry."""
        raise NotImplementedError

    def retry(self, params: HmcParams) -> tuple[Array, HmcParams]:
        count = xp.asarray(params.num_retries)
        return count < self.most_retries, HmcParams(self.shortened(params.tuning), None, count + 1)

    def resumed(self, run: Run) -> HmcParams:
        widths = {"f": jax.dtypes.canonicalize_dtype(float), "i": np.int32}  # of this mode
        params = readable(run.params._replace(data=None))
        return jax.tree.map(lambda x: x.astype(widths[x.dtype.kind]), params)


def as_points(state: HmcState) -> Point:
    """The sampler's own, as vectors."""
    position, logdensity, gradient = state.kernel_state
    return Point(as_vectors(position), xp.asarray(logdensity), as_vectors(gradient))


def add_gradients(so_far: Array, more: Any) -> Array:
    """Counts stop at the largest integer, in place of wrapping around."""
    return so_far + xp.minimum(more, 2**31 - 1 - so_far)


def total_gradients(per_chain: Array) -> Array:
    per_chain, dtype = xp.asarray(per_chain), jnp.result_type(int)
    fits = per_chain.sum(dtype=float) < float(np.iinfo(dtype).max)
    return xp.where(fits, per_chain.sum(dtype=dtype), np.iinfo(dtype).max)
