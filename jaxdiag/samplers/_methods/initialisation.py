"""From a start to where NUTS can work: off the walls, on which its energies are all rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.results import as_jax
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import on_host, xp
from jaxdiag._sampling import control
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sampling.steps import ChainSteps, takes_single_chains
from jaxdiag._storage.placing import placed_as, sharded_as
from jaxdiag._util.programs import compiled, is_eager, run_compiled
from jaxdiag._util.trees import PyTree, in_numpy, readable
from jaxdiag.samplers._chains import each_chain
from jaxdiag.samplers._methods.hmc import HmcParams, HmcState, Kernel, add_gradients
from jaxdiag.samplers._methods.step_size import first_params
from jaxdiag.samplers._targets import rounding
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.density import Point, Posterior, as_tree, as_vectors, start_key
from jaxdiag.samplers._targets.precision import require_precision

_MOST_GRADIENTS = 200
_FIRST_STRIDE = 0.1

# The states at `(chain, coordinate)` vectors. Only those of the chains that are flagged count.
Evaluate = Callable[[Array, Array, Centring | None], HmcState]


class Starts(NamedTuple):
    """How many chains there are, how many in a row share a drawn start, and the metric's rank."""

    num_chains: int
    superchain_size: int
    rank: int


class Evaluator:
    """An `Evaluate`. If chains have single calls, it uses the program that samples."""

    def __init__(self, sampler: Sampler, key: Array, starts: Starts, operands: Any) -> None:
        self._kernel = cast(Kernel, sampler.step)
        self._key, self._starts, self._steps = key, starts, None
        may_share = is_eager() and not sampler.holds_python
        if may_share and takes_single_chains(sampler, starts.num_chains, (key, operands)):
            with on_host():
                self._blank = _blank_state(self._kernel, starts.num_chains)
                self._params = first_params(
                    as_vectors(self._blank.kernel_state.gradient), starts.rank
                )
            self._steps = ChainSteps(sampler, key, self._blank, self._params)

    def __call__(self, vectors: Array, is_wanted: Any, centring: Centring | None) -> HmcState:
        if self._steps is None:
            return _evaluate(self._kernel, vectors, is_wanted, centring)
        state = jax.tree.map(lambda x: x[: len(vectors)], self._blank._replace(centring=centring))
        state, chains = state.moved_to(vectors, is_wanted), np.flatnonzero(is_wanted)
        found, _ = self._steps(0, 1, state, self._params, chains)
        return jax.tree.map(lambda x: x[np.cumsum(is_wanted) - 1], found)

    def initialise(self, positions: PyTree, advice: Callable[[], str]) -> tuple[Array, Any, Any]:
        """The key for the steps, and their first state and params."""
        kernel, starts = self._kernel, self._starts
        if not is_eager():
            return run_compiled(traced_start, (starts,), self._key, positions, kernel)
        with on_host():
            key, state, params = _initialise(self, starts, self._key, in_numpy(positions), kernel)
            flags = _is_finite(state)
        place = "any start that was tried" if positions is None else "initial_positions"
        for subject, is_fine in zip(("The", "The gradient of the"), flags, strict=True):
            if chains := np.flatnonzero(~is_fine).tolist():
                cause = f"{subject} log density is not finite at {place}, in chains {chains}."
                raise ValueError(f"{cause} {advice()}")
        return key, as_jax(sharded_as(state, (positions, kernel)), (positions, kernel)), params

    def check_rounding(self, state: HmcState) -> Any:
        def point_at(positions: PyTree, centring: Centring | None) -> Point:
            vectors = as_vectors(positions)
            return self(vectors, np.ones(len(vectors), bool), centring).kernel_state

        density, counts = self._kernel.posterior.density, state.num_gradients
        place = state.kernel_state.position, state.centring
        error = rounding.rounding_error(density, *place, evaluate=point_at)
        if is_eager():
            was_used = np.arange(len(counts)) < rounding.NUM_CHAINS
            with on_host():
                more = add_gradients(
                    readable(counts), np.int32(rounding.GRADIENTS_PER_CHAIN) * was_used
                )
            state = state._replace(num_gradients=placed_as(more, counts))
        return require_precision(error, state)


def _evaluate(kernel: Kernel, vectors: Array, _: Array, centring: Centring | None) -> HmcState:
    with on_host(False):
        return readable(run_compiled(with_auto_axes, (_state_at,), vectors, centring, kernel))


def _state_at(vectors: Array, centring: Centring | None, kernel: Kernel) -> HmcState:
    points = each_chain(lambda own: kernel.point_at(*own), (vectors, centring))
    return kernel.state_at(points, jnp.ones(len(vectors), jnp.int32), centring)


def _blank_state(kernel: Kernel, num_chains: int) -> HmcState:
    def zeros(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: xp.zeros((num_chains, *x.shape), x.dtype), tree)

    posterior = kernel.posterior
    position, (draw, priors) = posterior.like, zeros(posterior.draw.function.result_types)
    point = Point(zeros(position), xp.zeros(num_chains, jnp.result_type(float)), zeros(position))
    counts = xp.zeros(num_chains, np.int32)
    return HmcState(draw, point, counts, posterior.non_centred(num_chains), priors)


def traced_start(starts: Starts, *operands: Any) -> tuple[Array, HmcState, HmcParams]:
    def initialise(key: Array, positions: PyTree, kernel: Kernel) -> Any:
        key, state, params = _initialise(partial(_evaluate, kernel), starts, key, positions, kernel)
        return key, nan_unless(_is_finite(state)[1].all(), state), params

    return with_auto_axes(initialise, *operands)


def nan_unless(is_usable: Array, state: HmcState) -> HmcState:
    """Under `jit` nothing can be raised, so NaN has to stop the run at its first check."""

    def spoil(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(is_usable, leaf, jnp.nan) if is_float else leaf

    return jax.tree.map(spoil, state)


def _initialise(
    evaluate: Evaluate, starts: Starts, key: Array, positions: PyTree, kernel: Kernel
) -> tuple[Array, HmcState, HmcParams]:
    if positions is not None and kernel.posterior.has_initial_values:
        raise ValueError("Both initial_values and initial_positions are given. Leave one out.")
    shape = starts.num_chains // starts.superchain_size, kernel.posterior.size * (positions is None)

    def drawn(attempt: Any) -> tuple[Array, Array]:
        operands = key, xp.int32(attempt)
        return compiled(_key_and_starts, (shape,), operands, is_brief=True)(*operands)

    def start(attempt: Array) -> Array:
        if positions is not None:
            return as_vectors(positions)
        vectors = drawn(attempt)[1]
        if kernel.posterior.start is not None:
            operands = key, xp.int32(attempt), vectors, kernel.posterior
            with on_host(False):
                program = compiled(with_auto_axes, (_own_starts,), operands, is_brief=True)
                vectors = program(*operands)
        return xp.repeat(xp.asarray(vectors), starts.superchain_size, axis=0)

    most_starts = _MOST_GRADIENTS // 2 if positions is None else 1
    state = _climb(evaluate, start, most_starts, _blank_state(kernel, starts.num_chains))
    return drawn(0)[0], state, first_params(as_vectors(state.kernel_state.gradient), starts.rank)


def steps_key(key: Array) -> Array:
    return compiled(_key_and_starts, ((0, 0),), (key,), is_brief=True)(key, np.int32(0))[0]


def _key_and_starts(shape: tuple[int, int], key: Array, attempt: Array) -> tuple[Array, Array]:
    # One call for both, since each compiles the generator again.
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.stack([attempt + 2, jnp.int32(1)]))
    starts = jax.random.uniform(keys[0], shape, minval=-2, maxval=2)
    # Each second start mirrors the one before. Then labels that can switch begin in both orders.
    rows = np.arange(shape[0])
    return keys[1], starts[rows - rows % 2] * (1 - 2 * (rows % 2))[:, None].astype(starts.dtype)


def _own_starts(key: Array, attempt: Array, uniform: Array, posterior: Posterior) -> Array:
    """Those of a target that places its chains itself."""
    assert posterior.start is not None
    key = start_key(jax.random.fold_in(jax.random.fold_in(key, 0), attempt))
    operands = jax.random.split(key, len(uniform)), as_tree(uniform, posterior.like)
    return as_vectors(jax.vmap(posterior.start)(*operands))


def _is_finite(state: HmcState) -> tuple[Array, Array]:
    """For each chain, whether its position and log density are, and whether its gradient is too."""
    position, logdensity, gradient = state.kernel_state
    has_density = xp.isfinite(logdensity) & xp.isfinite(as_vectors(position)).all(axis=1)
    return has_density, has_density & xp.isfinite(as_vectors(gradient)).all(axis=1)


def _climb(
    evaluate: Evaluate, start: Callable[[Array], Array], most_starts: int, blank: HmcState
) -> HmcState:
    """Find a finite start, and walk uphill while the slope is far steeper than in a typical set.

    Only the gradient's signs are used (Rprop), so no scale can overflow. The walk ends well short
    of a mode, and a chain that starts near one stays: starts that collapse would blind R-hat.
    """

    def is_open(carry: tuple[HmcState, Array]) -> Array:
        state, strides = carry
        # Within a typical set the log density varies by less than the dimension.
        rise = (abs(as_vectors(state.kernel_state.gradient)) * strides).sum(axis=1)
        may_climb = (rise > 10 * (strides.shape[1] + 10)) & (state.num_gradients < _MOST_GRADIENTS)
        return xp.where(_is_finite(state)[1], may_climb, state.num_gradients < most_starts)

    def try_a_step(carry: tuple[HmcState, Array]) -> tuple[HmcState, Array]:
        (here, strides), moves, has_started = carry, is_open(carry), _is_finite(carry[0])[1]
        signs = xp.sign(as_vectors(here.kernel_state.gradient))
        uphill = as_vectors(here.kernel_state.position) + strides * signs
        others = xp.if_any(~has_started.all(), lambda: start(here.num_gradients.max()), uphill)
        there = evaluate(xp.where(has_started[:, None], uphill, others), moves, here.centring)
        is_sound = _is_finite(there)[1]
        is_higher = is_sound & (there.logdensity > here.logdensity)
        overshot = xp.sign(as_vectors(there.kernel_state.gradient)) != signs
        is_too_long = overshot | (~is_higher & ~(is_sound & overshot.any(axis=1)))[:, None]
        change = xp.where(is_too_long, 0.5, xp.where(is_higher[:, None], 1.5, 1))
        is_taken = moves & (is_higher | ~has_started)
        state = jax.tree.map(
            lambda x, y: xp.where(is_taken.reshape(-1, *[1] * (x.ndim - 1)), x, y), there, here
        )
        strides = xp.where(
            (moves & has_started)[:, None], strides * change.astype(strides.dtype), strides
        )
        return state._replace(num_gradients=here.num_gradients + moves.astype(np.int32)), strides

    nowhere = blank.kernel_state._replace(logdensity=blank.logdensity + xp.nan)
    first = blank._replace(kernel_state=nowhere), as_vectors(nowhere.position) + _FIRST_STRIDE
    return control.while_loop(lambda carry: is_open(carry).any(), try_a_step, first)[0]
