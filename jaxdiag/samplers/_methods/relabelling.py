"""A look for the modes that a mixture has in each order of its labels.

All chains can land in one of them by chance. So when the warm-up has settled, the first chain swaps
two labels, and stays there if the density is about as high. A swap keeps volumes, so such a place
has real mass: either the chains mix across it, or the run fails.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling import control
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._methods.hmc import HmcState
from jaxdiag.samplers._methods.schedule import Schedule
from jaxdiag.samplers._targets.density import as_vectors

_MOST_SWAPS, _MOST_LABELS = 5, 50
_MOST_LOSS = 5  # of the log density


class Swaps(NamedTuple):
    """`(swap, coordinate)`: where each coordinate comes from, and its sign. Each undoes itself."""

    order: Array
    signs: Array

    @classmethod
    def of(cls, like: PyTree, weights: frozenset[str]) -> "Swaps | None":
        """For each of the shortest lengths, of the last two entries along each site's axis of it.

        If a site has several such axes, the first is tried and then the last.

        Args:
            weights: the sites that break a stick. The same swap negates their last coordinate.
        """
        leaves = jax.tree.leaves_with_path(like)
        lengths = sorted({n for _, x in leaves for n in x.shape if 2 <= n <= _MOST_LABELS})
        starts = np.cumsum([0, *(x.size for _, x in leaves)])

        def swap(length: int, which: int) -> tuple[np.ndarray, np.ndarray]:
            orders, signs = [], []
            for (path, leaf), start in zip(leaves, starts, strict=False):
                order = start + np.arange(leaf.size).reshape(leaf.shape or 1)
                sign, is_weight = np.ones(order.shape), bool(weights) and path[0].key in weights
                if is_weight and order.shape[-1] == length - 1:
                    sign[..., -1] = -1
                if length in order.shape:
                    axis = np.flatnonzero(np.array(order.shape) == length)[which]
                    order = order.take([*range(length - 2), length - 1, length - 2], axis)
                orders.append(order.ravel())
                signs.append(sign.ravel())
            return np.concatenate(orders).astype(np.int32), np.concatenate(signs).astype(np.float32)

        repeats = {n: any(x.shape.count(n) > 1 for _, x in leaves) for n in lengths}
        choices = [(n, which) for n in lengths for which in (0, -1)[: 1 + repeats[n]]]
        found: Any = [swap(*choice) for choice in choices[:_MOST_SWAPS]]
        return cls(*jax.tree.map(lambda *x: np.stack(x), *found)) if found else None

    def tried(
        self, schedule: Schedule, step: Array, state: HmcState, before: Array
    ) -> tuple[HmcState, Array]:
        """One step evaluates a swap, and the next any way back.

        Args:
            before: the first chain's log density a step ago, which this returns for the next.
        """

        def swapped() -> tuple[HmcState, Array]:
            index, here = xp.clip(age // 2, 0, len(self.order) - 1), state.logdensity[0]
            is_first = np.arange(len(state.logdensity)) == 0
            moves = is_first & ((age % 2 == 0) | ~(here > before - _MOST_LOSS))
            order, vectors = self.order[index], as_vectors(state.kernel_state.position)
            vectors = vectors[:, order] * self.signs[index].astype(vectors.dtype)[None]
            centring = jax.tree.map(
                lambda x: xp.where(moves[:, None], x[:, order], x), state.centring
            )
            return state._replace(centring=centring).moved_to(vectors, moves), xp.asarray(here)

        age, length = step - schedule.stretch_start, 2 * len(self.order)
        has_time = schedule.stretch_end - schedule.stretch_start > length
        return control.select(
            schedule.settled & has_time & (age < length), swapped, (state, before)
        )
