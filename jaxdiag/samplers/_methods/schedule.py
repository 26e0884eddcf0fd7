"""The stretches of the warm-up. After each, a window of the latest draws updates the metric."""

from typing import NamedTuple

from jax import Array

from jaxdiag._ops import xp

SHORTEST_STRETCH, SHORTEST_LAST_STRETCH = 6, 12


class Schedule(NamedTuple):
    """Where the warm-up is. All but the flags count steps."""

    window_start: Array
    stretch_start: Array
    stretch_end: Array
    have_met: Array
    settled: Array
    is_last: Array

    @classmethod
    def first(cls, max_steps: Array) -> "Schedule":
        zero, no = xp.int32(0), xp.asarray(False)
        is_last = max_steps <= SHORTEST_STRETCH + SHORTEST_LAST_STRETCH
        return cls(zero + 1, zero, xp.where(is_last, max_steps, SHORTEST_STRETCH), no, no, is_last)

    def next(self, agree: Array, have_met: Array, settled: Array, max_steps: Array) -> "Schedule":
        now = self.stretch_end
        recent = xp.where(agree, (self.stretch_start + now) // 2, now)
        start = xp.maximum(self.window_start, xp.where(have_met, 2 * (now // 5), recent))
        stretch = xp.maximum(SHORTEST_STRETCH, now // xp.where(have_met, 5, 10))
        last_stretch = xp.maximum(SHORTEST_LAST_STRETCH, now // 4)
        is_late = now + stretch + last_stretch > max_steps
        end = xp.where(settled, now + last_stretch, xp.where(is_late, max_steps, now + stretch))
        return Schedule(
            start, now, xp.minimum(end, max_steps), have_met, settled, settled | is_late
        )
