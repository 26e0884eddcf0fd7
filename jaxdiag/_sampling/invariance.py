"""Does a sampler leave its target alone? Start at exact draws, take some steps, and compare.

If it does, any feature of a chain has the same mean before and after. The chains are independent,
so the sum of their changes over the root of its squares is a z-score, however slowly they mix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxdiag._diagnostics.results import ModelTest
from jaxdiag._execute.results import without_guards
from jaxdiag._sampling.reports import named_position, stats_of
from jaxdiag._util import options
from jaxdiag._util.programs import run_compiled
from jaxdiag._util.traced import run_traced
from jaxdiag._util.trees import PyTree, as_matrix, common_float, count_chains, is_real

_FEWEST_CHAINS = 100
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_BLOCK = 256  # coordinates whose products are all compared; all pairs would outgrow the memory
_LEVELS, _ROUNDINGS = 16, 64  # the log density's grid, against its spread and its precision
_STREAM = 0x1A7E  # keeps the steps' keys apart from any that the caller split off for the draws


def invariance_test(
    key: Array | int,
    step: Callable[[Array, Any], tuple[Any, Any]],
    exact_draws: PyTree,
    num_steps: int = 10,
) -> ModelTest:
    """Test whether `step` keeps the distribution that its chains start in. They need not mix.

    It compares each coordinate's location, spread and shape, the products of pairs, and the log
    density if the state has one. `statistic` is the largest z-score, and `pvalue` is for them all.
    A small one means a biased sampler: look for a missing Hastings ratio or Jacobian, or a key
    that is used twice. A NaN or an infinity gives 0. A sampler that never moves passes.

    Args:
        step: `step(key, state) -> (state, info)` moves all chains, as for `sample_until`.
        exact_draws: a state whose chains are independent draws from the target: at least 100, and
            thousands to see a small bias. Its position is `state.position`, or else all of it.

    After Gandy and Scott (2020), arXiv:2001.06465.

    >>> def unadjusted_langevin(key, x):
    ...     return x - 0.5 * x + jax.random.normal(key, x.shape), {}
    >>> exact = jax.random.normal(jax.random.key(0), (2000, 3))
    >>> bool(jd.invariance_test(1, unadjusted_langevin, exact).pvalue < 0.001)
    True
    """
    num_steps = options.integer("num_steps", num_steps, 1)
    if not callable(step):
        raise TypeError(f"step={step!r} is not callable. Pass step(key, state) -> (state, info).")
    num_chains = count_chains(_position(exact_draws), "exact_draws")
    if num_chains < _FEWEST_CHAINS:
        raise ValueError(
            f"exact_draws has {num_chains} chains, too few for the test to tell anything. Pass at "
            f"least {_FEWEST_CHAINS}, and thousands if you can, on the first axis."
        )
    moved = run_traced(partial(_moved, step, num_steps), options.key(key), exact_draws)
    with without_guards():
        return run_compiled(_compared, (), *moved)


def _position(state: Any) -> PyTree:
    """Its numbers, without any keys."""
    position = named_position(state)
    return jax.tree.map(
        lambda x: x if is_real(getattr(x, "dtype", type(x))) else None,
        state if position is None else position,
    )


def _moved(step: Callable[..., Any], num_steps: int, key: Array, start: Any) -> tuple[Any, ...]:
    """The positions and the log densities, each with the chains before and then after."""

    def advance(state: Any, key: Array) -> tuple[Any, None]:
        result = step(key, state)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not is_pair or jax.tree.structure(result[0]) != jax.tree.structure(state):  # type: ignore[operator]
            raise TypeError(
                f"step returned {jax.tree.map(jnp.shape, result)}. It must return (state, info), "
                "with a state like exact_draws. If there is no info, return (state, {})."
            )
        return result[0], None

    keys = jax.random.split(jax.random.fold_in(key, _STREAM), num_steps)
    states = start, jax.lax.scan(advance, start, keys)[0]
    dtype = common_float(_position(start))
    positions = [as_matrix(_position(state), 1, dtype) for state in states]
    densities = [stats_of(state, {}, len(positions[0])).get("logdensity") for state in states]
    known = [x for x in densities if x is not None]
    return jnp.concatenate(positions), jnp.concatenate(known) if known else None


def _compared(positions: Array, densities: Array | None) -> ModelTest:
    shares = _shares_below(positions)
    scores = ndtri(shares)
    # A bias that is slight in each of many coordinates shows in their means, and in the density.
    whole = [_z(scores.mean(axis=1, keepdims=True)), _z((scores**2).mean(axis=1, keepdims=True))]
    is_finite = jnp.isfinite(positions).all()
    if densities is not None:
        whole.append(_marginal_z(_shares_below(_coarsened(densities)[:, None])))
        is_finite &= jnp.isfinite(densities).all()
    families = _marginal_z(shares), _product_z(scores), jnp.concatenate(whole)
    # Each family has an equal part of the level, so that the many products do not drown the rest.
    largest = jnp.stack([jnp.abs(jnp.nan_to_num(z)).max() for z in families])
    counts = jnp.stack([(~jnp.isnan(z)).sum(dtype=largest.dtype) for z in families])
    pvalues = jnp.where(counts > 0, 2 * ndtr(-largest) * counts, jnp.inf)
    pvalue = jnp.minimum(jnp.maximum((counts > 0).sum(dtype=counts.dtype), 1) * pvalues.min(), 1)
    return ModelTest(jnp.where(is_finite, largest.max(), jnp.inf), jnp.where(is_finite, pvalue, 0))


def _shares_below(values: Array) -> Array:
    """Each value's rank in its column, from 0 to 1. Ties count half."""

    def of_column(column: Array) -> Array:
        rising = jnp.sort(column)
        ranks = jnp.searchsorted(rising, column, "left") + jnp.searchsorted(rising, column, "right")
        return ranks.astype(values.dtype) / (2 * len(column))

    return jax.vmap(of_column, 1, 1)(values)


def _coarsened(densities: Array) -> Array:
    """The step and the caller may round one density differently, and ranks would part that tie."""
    centre = jnp.median(densities)
    spread = jnp.median(jnp.abs(densities - centre))
    rounding = _ROUNDINGS * jnp.finfo(centre.dtype).eps * jnp.maximum(jnp.abs(centre), 1)
    return jnp.round((densities - centre) / jnp.maximum(spread / _LEVELS, rounding))


def _z(features: Array) -> Array:
    """For each column, of the change from its first half to its second. NaN if none changed."""
    before, after = jnp.split(features, 2)
    changes = after - before
    return changes.sum(axis=0) / jnp.sqrt((changes**2).sum(axis=0))


def _marginal_z(shares: Array) -> Array:
    scores, indicators = ndtri(shares), ((shares <= q).astype(shares.dtype) for q in _QUANTILES)
    return jnp.concatenate([_z(feature) for feature in (scores, scores**2, *indicators)])


def _product_z(scores: Array) -> Array:
    """`_z` of the products of pairs, by matrix products. Other entries are NaN."""
    width = min(scores.shape[1], _BLOCK)
    blocks = jnp.pad(scores, ((0, 0), (0, -scores.shape[1] % width)))
    before, after = jnp.split(blocks.reshape(len(scores), -1, width), 2)
    # A product changes by one's change times the other's midpoint, and the reverse.
    change, middle = after - before, (after + before) / 2
    inner = partial(jnp.einsum, "cbi,cbj->bij", precision="highest")
    sums, parts = inner(change, middle), inner(change**2, middle**2)
    squares = parts + parts.mT + 2 * inner(change * middle, change * middle)
    # Where the two parts cancel, as when two coordinates swap, only rounding is left.
    is_pair = jnp.tri(width, k=-1, dtype=bool)[None] & (squares > 1e-4 * parts)
    return jnp.where(is_pair, (sums + sums.mT) / jnp.sqrt(squares), jnp.nan).ravel()
