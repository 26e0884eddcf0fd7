"""Matching a flat list of stored leaves to a result, in the form of any release."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._execute.results import as_jax, without_guards
from jaxdiag._monitor.monitor import MonitorState
from jaxdiag._sampling.run import Run
from jaxdiag._storage import migrate
from jaxdiag._summary import Summary
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import plural
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import SamplerReport
from jaxdiag.criteria._base import AllOf, Criterion, Rules
from jaxdiag.criteria._modern import rhat_and_ess
from jaxdiag.criteria._thorough import Thorough

_RESULTS = (Run, Verdict, Summary, MonitorState)
# Up to the second release. Later fields are None in what it or the first one stored.
_LAST_FIELDS = {Verdict: "places", Summary: "khat", SamplerReport: "ebfmi"}
_RULES_OF_THOROUGH = {
    *("rhat", "ess_bulk", "ess_tail", "not_stuck", "no_outburst", "no_drift"),
    *("mixing", "joint_mixing", "rhat_infinity", "no_shared_drift"),
}


def from_leaves(leaves: Iterable[Any], like: PyTree) -> PyTree:
    """`jax.tree.unflatten` for leaves that this or an earlier release of jaxdiag gave.

    An earlier verdict keeps the criterion that it was judged by, and has None in later fields.

    Args:
        leaves: those of a run, a verdict, a summary or a monitor's state, or of a tree that holds
            some. It may be an open `.npz` file. A typed key may come as its `key_data`.
        like: what the same call gives today, or its `jax.eval_shape` or `jax.tree.structure`.

    Raises:
        ValueError: if the leaves are of another call.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> verdict = jd.check(draws)
    >>> jd.from_leaves(jax.tree.leaves(verdict), verdict).num_draws.item()
    1000
    """
    stored = list(leaves.values() if isinstance(leaves, Mapping) else leaves)
    if isinstance(like, jax.tree_util.PyTreeDef):
        like = like.unflatten([_Slot()] * like.num_leaves)
    slots = jax.tree.map(_Slot.of, like)
    parts, outline = jax.tree.flatten_with_path(slots, lambda x: isinstance(x, _RESULTS))

    # A part may fit in forms of several lengths, so every way to use up some leaves is followed.
    ways: dict[int, Any] = {0: None}
    for _, part in parts:
        forms = [jax.tree.flatten(form) for form in _forms(part)]
        longer: dict[int, Any] = {}
        for start, before in ways.items():
            for own, structure in forms:
                taken = stored[start : start + len(own)]
                if len(taken) == len(own) and all(map(_Slot.fits, own, taken)):
                    longer.setdefault(start + len(own), (before, structure, own, taken))
        ways = longer
    if len(stored) not in ways:
        raise ValueError(_misfit(stored, slots))

    way, made = ways[len(stored)], []
    with without_guards():
        while way is not None:
            way, structure, own, taken = way
            part = jax.tree.unflatten(structure, as_jax(list(map(_Slot.filled, own, taken))))
            made.append(migrate.current_form(part))
    return jax.tree.unflatten(outline, made[::-1])


@dataclass(frozen=True)
class _Slot:
    """What a leaf must be like. None, also for one axis, leaves that open."""

    dtype: Any = None
    shape: tuple[int | None, ...] | None = None

    @classmethod
    def of(cls, leaf: Any) -> "_Slot":
        if isinstance(leaf, int | float):
            leaf = np.asarray(leaf)
        return cls(getattr(leaf, "dtype", None), getattr(leaf, "shape", None))

    def free(self, axis: int | None) -> "_Slot":
        if axis is None or self.shape is None:
            return replace(self, shape=None)
        return replace(
            self, shape=tuple(None if i == axis else n for i, n in enumerate(self.shape))
        )

    def fits(self, leaf: Any) -> bool:
        """In either mode of JAX, so a type of another width will do."""
        if self.shape is None:
            return True
        own = _Slot.of(leaf)
        if own.shape is None:
            return False
        if self._takes_key_data(leaf):
            return own.shape[:-1] == self.shape
        has_shape = len(own.shape) == len(self.shape) and all(
            wanted in (None, n) for wanted, n in zip(self.shape, own.shape, strict=True)
        )
        return has_shape and (self._takes_bytes(leaf) or _kind(own.dtype) == _kind(self.dtype))

    def filled(self, leaf: Any) -> Any:
        if self._takes_key_data(leaf):
            return jax.random.wrap_key_data(leaf, dtype=self.dtype)
        return leaf.view(self.dtype) if self._takes_bytes(leaf) else leaf

    def _takes_key_data(self, leaf: Any) -> bool:
        is_data = getattr(leaf, "dtype", None) == np.uint32
        return is_data and _kind(self.dtype) is jax.dtypes.prng_key

    def _takes_bytes(self, leaf: Any) -> bool:
        """`np.savez` keeps only the bytes of a type such as bfloat16."""
        is_raw = isinstance(leaf, np.ndarray) and leaf.dtype.type is np.void
        return is_raw and _kind(self.dtype) is jnp.floating and leaf.itemsize == self.dtype.itemsize


def _kind(dtype: Any) -> Any:
    kinds = jax.dtypes.prng_key, jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating
    return next((x for x in kinds if dtype is not None and jax.dtypes.issubdtype(dtype, x)), None)


def _forms(part: Any) -> Iterator[Any]:
    """Each structure that `part` may have been stored in, beginning with today's."""
    if isinstance(part, Run):
        yield from _forms_of_run(part)
    elif isinstance(part, Verdict):
        for verdict in (part, *_earlier_verdicts(part)):
            yield from (replace(verdict, sampler=x) for x in _reports(part))
    elif isinstance(part, Summary):
        for summary in (part, _without_later_fields(part)):
            yield from (replace(summary, sampler=x) for x in _reports(part))
    elif isinstance(part, MonitorState):  # an earlier one has fewer rows
        yield part._replace(groups=jax.tree.map(lambda x: x.free(1), part.groups))
    else:  # the user's own leaf
        yield part.free(None)


def _forms_of_run(run: Any) -> Iterator[Any]:
    """The capacity may differ. The first of `first_non_finite` held the record from fa31061 on."""
    axis, statistics = len(run.converged.shape or ()) + 1, run.statistics
    buffer, columns = jax.tree.map(lambda x: x.free(axis), (run.buffer, statistics.stats))
    scores = jax.tree.map(lambda x: x.free(axis), statistics.scores)
    yield replace(run, buffer=buffer, statistics=statistics._replace(stats=columns, scores=scores))

    for verdict in _earlier_verdicts(run.verdict):
        earlier = replace(run, buffer=buffer, verdict=replace(verdict, sampler=None))
        yield migrate.earlier_form(earlier, _Slot())


def _earlier_verdicts(verdict: Verdict) -> Iterator[Verdict]:
    """`Thorough` had fewer rules, and the default, which it now is, had only three."""
    verdict, rules = _without_later_fields(verdict), Rules.of(verdict.criterion)
    yield verdict
    thorough = Rules.of(Thorough()).keys()
    if rules.keys() >= thorough:
        later = thorough - _RULES_OF_THOROUGH
        yield _judged_by(AllOf(tuple(x for name, x in rules.items() if name not in later)), verdict)
        yield _judged_by(rhat_and_ess(), verdict)


def _judged_by(criterion: Criterion, verdict: Verdict) -> Verdict:
    def kept(by_rule: Any) -> Any:
        return {name: by_rule[name] for name in Rules.of(criterion) if name in (by_rule or ())}

    values, limits, places = map(kept, (verdict.values, verdict.limits, verdict.places))
    return replace(
        verdict, criterion=criterion, values=values, limits=limits, places=places or None
    )


def _reports(result: Any) -> list[SamplerReport | None]:
    """A result holds a report only if that has a warning, which `like` cannot foresee."""
    if result.sampler is not None:
        return [result.sampler, _without_later_fields(result.sampler), None]
    batch = result.num_draws.shape or ()
    steps, by_chain = _Slot(np.dtype(int), batch), (*batch, result.num_chains)
    counts, ebfmi = _Slot(np.dtype(int), by_chain), _Slot(np.dtype(float), by_chain)
    pairs = (counts, ebfmi), (counts, None), (None, ebfmi)
    return [None, *(SamplerReport(steps, *pair) for pair in pairs)]


def _without_later_fields(result: Any) -> Any:
    names = [x.name for x in fields(result) if not x.metadata.get("static")]
    return replace(result, **dict.fromkeys(names[names.index(_LAST_FIELDS[type(result)]) + 1 :]))


def _misfit(stored: list[Any], slots: PyTree) -> str:
    wanted = jax.tree.leaves_with_path(slots)
    cause = f"`like` has {plural(len(wanted), 'array')}"
    for index, ((path, slot), leaf) in enumerate(zip(wanted, stored, strict=False)):
        if not slot.fits(leaf):
            own, name = _Slot.of(leaf), jax.tree_util.keystr(path)
            cause += (
                f", and the first to differ is number {index}: it is {own.dtype} of shape "
                f"{own.shape}, where like{name} is {slot.dtype} of shape {slot.shape}"
            )
            break
    return (
        f"The stored leaves, {len(stored):,} in all, fit `like` neither as it is nor as an earlier "
        f"jaxdiag had it: {cause}. Make `like` by the call that made them, with the same shapes "
        "and criterion, and pass all the leaves in their order."
    )
