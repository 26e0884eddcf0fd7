"""A warm-up that is left in the draws: how it shows in a verdict, and how much to try dropping."""

from collections.abc import Iterable
from typing import Any

import jax

from jaxdiag._ops import on_host, xp
from jaxdiag._util.trees import to_host

SHARES_TO_DROP = (0.1, 0.25, 0.5)  # the first leaves a wide margin over what R-hat lets through
_TESTS = {"no_outburst", "no_drift", "no_shared_drift"}


def can_show_warm_up(rules: Iterable[str]) -> bool:
    return not _TESTS.isdisjoint(rules)


def shows_warm_up(verdict: Any) -> Any:
    """Whether a test of the verdict fails at the start of the chains. It may be traced."""
    found = xp.asarray(False)
    for name in sorted(verdict.values.keys() & _TESTS):
        pvalues = _side_by_side(verdict.values[name], ())
        fails = pvalues < verdict.limits[name][0]
        if name in (verdict.places or ()):
            _, first, last = _side_by_side(verdict.places[name], (3,))
            fails &= (first == 0) & (last < xp.asarray(verdict.num_draws // 2).astype(last.dtype))
        found |= fails.any()
    return found


def shows_warm_up_on_host(verdict: Any) -> bool:
    """The same for a concrete verdict, without compiling."""
    with on_host():
        return bool(shows_warm_up(jax.tree.map(to_host, verdict)))


def _side_by_side(tree: Any, leading: tuple[int, ...]) -> Any:
    leaves = [x.reshape(*leading, x.size // (leading or (1,))[0]) for x in jax.tree.leaves(tree)]
    return xp.concatenate(leaves, axis=-1)
