"""A verdict in words: what failed, by how much, and what to try."""

from typing import Any

import jax
import numpy as np

from jaxdiag._util.batch import indices
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import joined, printable, short_name, significant, some_of, wrapped
from jaxdiag._verdict.chance import draws_to_outgrow_chance
from jaxdiag._verdict.further import further_tests, unnamed_tests
from jaxdiag._verdict.readings import FEWEST_UNUSUAL_DRAWS
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import DISAGREEMENT, DRIFT, Place, Rules
from jaxdiag.criteria._tests import WARM_UP_LEFT_IN

_MOST_NAMED = 3
_DRAWS_FOR_ANY_STATISTIC = 12
_NOT_JUDGED = (Status.CONSTANT, Status.NON_FINITE, Status.ALL_NAN)
_BLOCKING = (Status.NON_FINITE, Status.COPIED, Status.UNDEFINED, Status.FAILED)
_INCURABLE = ("khat", "unbiased", "pareto_khat")  # by more draws, which other rules would advise
_ROUNDED = (
    "What cannot be judged stands still at a value above a million, where float32 is too coarse to "
    "show whether it moves. Subtract a constant from it, leave it out, or use float64."
)
_NON_FINITE = "Look for overflow in the model, or for a step size that is too large."
_UNDEFINED = (
    "A statistic needs more draws or chains than these, or chains that move. Check the layout, "
    "which is (chain, draw, ...)."
)
_COPIED = (
    "Two chains, or two stretches of one, have the same draws. They agree whatever the sampler "
    "does, and the ESS counts each draw several times. Most likely one key or seed serves all "
    "chains, or is used again: split it, give the noise the chains' shape, or use vmap_chains."
)
_NEARLY_CONSTANT = f"Nearly constant (under {FEWEST_UNUSUAL_DRAWS} draws differ), so not judged"
_HARDLY_MOVES = "Hardly anything moves. Look for rejected proposals, or for draws never written."
_ALL_CONSTANT = "Nothing moves. Look for a sampler that rejects every proposal."


def count_converged(noun: str, converged: np.ndarray) -> str:
    return f"{converged.sum():,} of {converged.size:,} {noun} converged."


def describe_batch(noun: str, converged: np.ndarray) -> str:
    text = count_converged(noun, converged)
    if converged.all():
        return text
    return f"{text} Not converged: {indices(~converged)}.\nPick one with {noun}[i] for its details."


def findings(verdict: Any, with_advice: bool) -> list[str]:
    """A line for each named rule and each special state, then the faults, and one remedy."""
    status, labels, rules = (
        flatten(verdict.status),
        Labels(verdict.status),
        Rules.of(verdict.criterion),
    )
    judged, missed = ~np.isin(status, _NOT_JUDGED), misses_of(verdict)
    moves = judged & (status != Status.NEARLY_CONSTANT)
    lines = _rule_lines(verdict, rules, missed, labels) if judged.any() else []
    faults, remedy = _diagnosis(verdict, rules, missed, labels)
    advice, burn_in = [], verdict._burn_in
    for code, meaning, cure in (
        (Status.NON_FINITE, "NaN or infinite draws", _NON_FINITE),
        (Status.COPIED, "Copied draws", _COPIED),
        (Status.UNDEFINED, "Cannot be judged", _why_undefined(verdict, status)),
        (Status.CONSTANT, "Constant, so not judged", None if judged.any() else _ALL_CONSTANT),
        (Status.ALL_NAN, "NaN in every draw, so not judged", None if judged.any() else _NON_FINITE),
        (Status.NEARLY_CONSTANT, _NEARLY_CONSTANT, None if moves.any() else _HARDLY_MOVES),
    ):
        if (rows := np.flatnonzero(status == code)).size:
            lines.append(f"  {meaning}: {named(rows, labels)}")
            advice += [cure] if cure else []
    if burn_in and burn_in.num_draws:
        advice, remedy = [], burn_in.advice
    elif burn_in and WARM_UP_LEFT_IN in remedy:
        remedy = remedy.replace(WARM_UP_LEFT_IN, burn_in.advice)
    elif burn_in and "rhat" in missed and missed["rhat"].size and remedy == rules["rhat"]._advice:
        remedy += " No burn-in cures it."
    cures = [remedy, *advice] if with_advice else []
    return [*lines, *map(wrapped, filter(None, dict.fromkeys([*faults, *cures])))]


def named(rows: np.ndarray, labels: Labels) -> str:
    return some_of((short_name(labels[row]) for row in rows), rows.size)


def misses_of(verdict: Any) -> dict[str, np.ndarray]:
    """For each rule the components that miss it, worst first. A joint one has the component 0."""
    ranked = {
        name: ranked_by_excess(*_judged(verdict, name)) for name in Rules.of(verdict.criterion)
    }
    return {name: rows[:num_misses] for name, (rows, num_misses) in ranked.items()}


def _is_joint(verdict: Any, name: str) -> bool:
    return jax.tree.map(np.shape, verdict.values[name]) != jax.tree.map(np.shape, verdict.status)


def _judged(verdict: Any, name: str) -> tuple[np.ndarray, Any, np.ndarray]:
    """A rule's values, its bounds, and the components that it judged."""
    rows = np.flatnonzero(~np.isin(flatten(verdict.status), _NOT_JUDGED))
    if _is_joint(verdict, name):
        rows = np.arange(min(rows.size, 1))
    elif name in further_tests(Rules.of(verdict.criterion)):
        rows = rows[flatten(verdict.status)[rows] != Status.NEARLY_CONSTANT]
    return flatten(verdict.values[name]), to_host(verdict.limits[name]), rows


def ranked_by_excess(values: np.ndarray, bounds: Any, rows: np.ndarray) -> tuple[np.ndarray, int]:
    """Those of `rows` that have a value, worst first, and how many of them miss."""
    defined = rows[~np.isnan(values[rows])]
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.fmax(bounds[0] - values[defined], values[defined] - bounds[1])
    return defined[np.argsort(-excess, kind="stable")], int((excess > 0).sum())


def _rule_lines(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], labels: Labels
) -> list[str]:
    """Our own tests share one line if all is well. Their names and p-values are in the table."""
    tests = unnamed_tests(rules)
    lines = [
        rule_line(name, *_judged(verdict, name), None if _is_joint(verdict, name) else labels)
        for name in rules
        if name not in tests
    ]
    if any(x.size for x in missed.values()) or np.isin(flatten(verdict.status), _BLOCKING).any():
        return lines
    made = (
        rules[name]._sign for name in tests if ranked_by_excess(*_judged(verdict, name))[0].size
    )
    is_void = {DISAGREEMENT: verdict.num_chains == 1, "": True}
    signs = [sign for sign in dict.fromkeys(made) if not is_void.get(sign)]
    return lines + [f"  No sign of {joined(signs, 'or')}."] * bool(signs)


def _diagnosis(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], labels: Labels
) -> tuple[list[str], str]:
    """A sentence for each kind of fault, and the remedy for the foremost miss."""
    faults, told = [], np.full(len(labels), None)  # the sign that a component's sentence is about
    remedies = [rules[name]._advice for name in _INCURABLE if name in missed and missed[name].size]
    for name, rows in missed.items():
        if name in (verdict.places or ()) and (rows := rows[np.equal(told[rows], None)]).size:  # type: ignore[call-overload]
            numbers = flatten(verdict.places[name], 1)[:, rows[0]].astype(int).tolist()
            place = Place._make([*numbers, int(verdict.num_draws)])
            names = [short_name(labels[row]) for row in rows[: _MOST_NAMED + 1]]
            others = f" Also affected: {some_of(names[1:], rows.size - 1)}." * (rows.size > 1)
            faults.append(f"{names[0]}: {rules[name]._fault(place)}.{others}")
            remedies.append(rules[name]._remedy(place))
            told[rows] = DRIFT if remedies[-1] == WARM_UP_LEFT_IN else rules[name]._sign
    if signs := _other_signs(verdict, rules, missed, told, labels):
        found = "; and of ".join(f"{joined(own, 'and')} in {names}" for names, own in signs.items())
        faults.append(f"There are {'also ' * bool(faults)}signs of {found}.")
    if total := draws_to_outgrow_chance(verdict, missed):
        remedies.append(
            "Chance explains that many misses of R-hat, for this number of variables and their "
            f"ESS. About {total:,} draws per chain will do: "
            f"{total - int(verdict.num_draws):,} more."
        )
    further = further_tests(rules)  # which are the more specific
    ordered = sorted(missed, key=lambda name: name not in further)
    remedies += [rules[name]._advice for name in ordered if missed[name].size]
    return faults, next(iter(remedies), "")


def _other_signs(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], told: np.ndarray, labels: Labels
) -> dict[str, list[str]]:
    """What those misses of our tests show that have no sentence yet, by their components' names."""
    showing: dict[str, np.ndarray] = {}
    for name in unnamed_tests(rules):
        rows, sign = missed[name], rules[name]._sign
        if rows.size and _is_joint(verdict, name):
            rows = np.flatnonzero(flatten(verdict.status) == Status.FAILED)
        showing[sign] = np.union1d(showing.get(sign, rows[:0]), rows[told[rows] != sign])
    found: dict[str, list[str]] = {}
    for sign, rows in showing.items():
        if rows.size:
            found.setdefault(named(rows, labels), []).append(sign)
    return found


def _why_undefined(verdict: Any, status: np.ndarray) -> str:
    """With enough draws, only a value that stands still has no R-hat or ESS."""
    known = [flatten(verdict.values[x]) for x in ("rhat", "ess_bulk") if x in verdict.values]
    if int(verdict.num_draws) < _DRAWS_FOR_ANY_STATISTIC:
        return _UNDEFINED
    if not known:
        return f"{_UNDEFINED} Or float32 is too coarse to show a value above a million moving."
    return _ROUNDED if np.isnan(known[0][status == Status.UNDEFINED]).any() else _UNDEFINED


def requirement(name: str, bounds: Any, digits: int = 6) -> str:
    """Such as "rhat <= 1.01". An upper limit is near 1, so only a small lower one is rounded."""
    low, high = bounds
    limits = (">=", low, digits if low < 1 else 6), ("<=", high, 6)
    wanted = " and ".join(f"{sign} {x:.{n}g}" for sign, x, n in limits if np.isfinite(x))
    return f"{printable(name)} {wanted}"


def rule_line(
    name: str, values: np.ndarray, bounds: Any, rows: np.ndarray, labels: Labels | None
) -> str:
    """How `rows` fare under a rule. One on the whole model has no `labels`."""
    ranked, num_misses = ranked_by_excess(values, bounds, rows)
    rule = f"  {requirement(name, bounds)}:"

    def cite(row: int) -> str:
        value = _beside(float(values[row]), *map(float, bounds))
        return value if labels is None else f"{short_name(labels[row])} = {value}"

    if not ranked.size:
        return f"{rule} undefined"
    if labels is None:
        return f"{rule} {'MISSED' if num_misses else 'met'} at {cite(0)}"
    if not num_misses:
        gaps = f", undefined for {rows.size - ranked.size:,}" if ranked.size < rows.size else ""
        return f"{rule} met{gaps}, worst {cite(ranked[0])}"
    worst = ", ".join(map(cite, ranked[: min(num_misses, _MOST_NAMED)]))
    return f"{rule} MISSED by {num_misses:,} of {rows.size:,}, worst {worst}"


def _beside(value: float, low: float, high: float) -> str:
    """`value` with enough digits to show on which side of the limits it lies."""
    for digits in range(4 if 1 <= abs(value) < 10 else 3, 10):
        shown = np.float32(text := significant(value, digits))
        if (low <= shown <= high) == (low <= value <= high):
            break
    return text
