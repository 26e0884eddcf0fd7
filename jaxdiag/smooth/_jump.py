"""The expected squared jump: how far does one step of a sampler move?"""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdiag._execute.measure import evaluate
from jaxdiag._execute.results import as_jax
from jaxdiag._ops import xp
from jaxdiag._util.trees import PyTree, as_matrix, common_float, require_alike


def jump(position: PyTree, proposal: PyTree, accept_prob: ArrayLike) -> Array:
    """Mean over coordinates of the log expected squared jump, of `x` and of its centred square.

    Higher is better, and only differences matter, since it depends on the units of `x`. The
    logarithm makes every coordinate count alike, whatever its scale. The square keeps a sampler
    from jumping to the mirror point, which moves `x` far and never changes its spread.

    Args:
        position, proposal: where a step began and what it proposed, with leaves `(chain, *event)`.
            The centre is estimated from the chains, so a single chain is scored on `x` alone.
        accept_prob: `(chain,)`, or one number for all. Pass the probability and not the decision,
            which has no gradient. Where it is 0 or NaN the proposal is ignored. For several steps
            at once, give it and every leaf the same two leading axes.

    Pasarica and Gelman (2010), Statistica Sinica 20(1).

    >>> x, fresh = jax.random.normal(jax.random.key(0), (2, 100, 3))
    >>> timid, mirrored, independent = (jd.smooth.jump(x, y, 1.0) for y in (x + 0.1, -x, fresh))
    >>> bool(independent > timid), bool(independent > mirrored)
    (True, True)
    """
    require_alike("proposal", proposal, "position", position)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(position)]
    batch = np.shape(accept_prob) or (shapes[0][:1] if shapes else ())
    if not shapes or not batch or 0 in batch or any(x[: len(batch)] != batch for x in shapes):
        raise ValueError(
            f"position has the shapes {shapes} and accept_prob has {np.shape(accept_prob)}. Put "
            "the chains on the first axis of every leaf, and pass one probability per chain."
        )
    return as_jax(evaluate(_jump, (batch,), position, proposal, accept_prob), position)


def _jump(batch: tuple[int, ...], position: PyTree, proposal: PyTree, accept_prob: Array) -> Array:
    accept_prob = xp.broadcast_to(xp.asarray(accept_prob), batch)
    dtype = common_float((position, proposal))
    start, end = (as_matrix(x, accept_prob.ndim, dtype, xp) for x in (position, proposal))
    weight = accept_prob.astype(dtype).reshape(-1, 1)
    # Masking the inputs keeps a proposal that overflowed out of the gradient too.
    weight, move = xp.where(weight > 0, weight, 0), xp.where(weight > 0, end, start) - start
    of_x = _log_mean_square(weight, move)
    if len(start) == 1:
        return of_x.mean()
    # Centring on the starts alone would reward mirror jumps when the chains are few.
    start = start - start.mean(axis=0, keepdims=True)
    centre = xp.mean(start + weight * move / 2, axis=0, keepdims=True)
    of_square = _log_mean_square(weight, move, 2 * (start - centre) + move)
    return xp.mean(of_x + of_square) / 2


def _log_mean_square(weight: Array, *factors: Array) -> Array:
    """The log weighted mean square of a product, by column. It is finite even if nothing moves."""
    tiny = np.finfo(weight.dtype).tiny
    product, log_scale = xp.ones_like(weight), xp.zeros((), weight.dtype)
    for factor in factors:
        # Fourth powers overflow early. The scale cancels, so it needs no gradient.
        scale = xp.stop_gradient(xp.abs(xp.sqrt(weight) * factor).max(axis=0))
        scale = xp.where(scale > tiny, scale, 1)
        product, log_scale = product * (factor / scale[None]), log_scale + xp.log(scale)
    mean_square = xp.mean(weight * product * product, axis=0)
    return xp.log(xp.where(mean_square <= tiny, tiny, mean_square)) + 2 * log_scale
