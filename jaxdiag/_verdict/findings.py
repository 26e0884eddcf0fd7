"""A verdict in words: what failed, by how much, and what to try."""

from typing import Any

import jax
import numpy as np

from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import plural, printable, short_name, significant, some_of, wrapped
from jaxdiag._verdict.chance import draws_to_outgrow_chance
from jaxdiag._verdict.further import further_tests
from jaxdiag._verdict.readings import FEWEST_UNUSUAL_DRAWS
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Place, Rules
from jaxdiag.criteria._tests import WARM_UP_LEFT_IN

_MOST_NAMED = 3
_DRAWS_FOR_ANY_STATISTIC = 12
_NOT_JUDGED = (Status.CONSTANT, Status.NON_FINITE, Status.ALL_NAN)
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


def describe_batch(
    noun: str, converged: np.ndarray, pick: str = "jax.tree.map(lambda x: x[i], batch)"
) -> str:
    text = f"{converged.sum():,} of {converged.size:,} {noun} converged."
    if converged.all():
        return text
    places = (",".join(map(str, index)) for index in np.argwhere(~converged))
    return (
        f"{text} Not converged: {some_of(places, int((~converged).sum()), 10)}.\n"
        f"Pick one with {pick} for its details."
    )


def findings(verdict: Any, with_advice: bool) -> list[str]:
    """A line for each rule and each special state, then the faults' places, and one remedy."""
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
            lines.append(
                f"  {meaning}: {some_of((short_name(labels[i]) for i in rows), rows.size)}"
            )
            advice += [cure] if cure else []
    if burn_in and burn_in.num_draws:
        advice, remedy = [], burn_in.advice
    elif burn_in and WARM_UP_LEFT_IN in remedy:
        remedy = remedy.replace(WARM_UP_LEFT_IN, burn_in.advice)
    elif burn_in and "rhat" in missed and missed["rhat"].size and remedy == rules["rhat"]._advice:
        remedy += " No burn-in cures it."
    if with_advice:
        lines += map(wrapped, filter(None, dict.fromkeys([*faults, remedy, *advice])))
    return lines


def misses_of(verdict: Any) -> dict[str, np.ndarray]:
    """For each rule the components that miss it, worst first. A joint one has the component 0."""
    ranked = {name: _ranked(verdict, name) for name in Rules.of(verdict.criterion)}
    return {name: rows[:num_misses] for name, (rows, num_misses, _) in ranked.items()}


def _is_joint(verdict: Any, name: str) -> bool:
    return jax.tree.map(np.shape, verdict.values[name]) != jax.tree.map(np.shape, verdict.status)


def _ranked(verdict: Any, name: str) -> tuple[np.ndarray, int, int]:
    """The components that have a value, worst first, how many miss, and how many were judged."""
    values, (low, high) = flatten(verdict.values[name]), to_host(verdict.limits[name])
    rows = np.flatnonzero(~np.isin(flatten(verdict.status), _NOT_JUDGED))
    if _is_joint(verdict, name):
        rows = np.arange(min(rows.size, 1))
    elif name in further_tests(Rules.of(verdict.criterion)):
        rows = rows[flatten(verdict.status)[rows] != Status.NEARLY_CONSTANT]
    defined = rows[~np.isnan(values[rows])]
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.fmax(low - values[defined], values[defined] - high)
    return defined[np.argsort(-excess, kind="stable")], int((excess > 0).sum()), rows.size


def _rule_lines(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], labels: Labels
) -> list[str]:
    """The further tests get a line of their own only if they are missed."""
    further = further_tests(rules)
    own = [name for name in rules if name not in further]
    failed = [name for name in further if missed[name].size]
    lines = [_rule_line(verdict, name, labels) for name in own + failed]
    if met := [x for x in further if x not in failed and _ranked(verdict, x)[0].size]:
        lines.append(f"  {plural(len(met), 'further test')}: met")
    return lines


def _diagnosis(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], labels: Labels
) -> tuple[list[str], str]:
    """A sentence for each kind of fault that has a place, and the remedy for the foremost miss."""
    faults, explained = [], np.zeros(len(labels), bool)
    remedies = [rules[name]._advice for name in _INCURABLE if name in missed and missed[name].size]
    for name, rows in missed.items():
        if name in (verdict.places or ()) and (rows := rows[~explained[rows]]).size:
            numbers = flatten(verdict.places[name], 1)[:, rows[0]].astype(int).tolist()
            place = Place._make([*numbers, int(verdict.num_draws)])
            names = [short_name(labels[row]) for row in rows[: _MOST_NAMED + 1]]
            others = f" Also affected: {some_of(names[1:], rows.size - 1)}." * (rows.size > 1)
            faults.append(f"{names[0]}: {rules[name]._fault(place)}.{others}")
            remedies.append(rules[name]._remedy(place))
            explained[rows] = True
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


def _why_undefined(verdict: Any, status: np.ndarray) -> str:
    """With enough draws, only a value that stands still has no R-hat or ESS."""
    known = [flatten(verdict.values[x]) for x in ("rhat", "ess_bulk") if x in verdict.values]
    if int(verdict.num_draws) < _DRAWS_FOR_ANY_STATISTIC:
        return _UNDEFINED
    if not known:
        return f"{_UNDEFINED} Or float32 is too coarse to show a value above a million moving."
    return _ROUNDED if np.isnan(known[0][status == Status.UNDEFINED]).any() else _UNDEFINED


def _rule_line(verdict: Any, name: str, labels: Labels) -> str:
    values, (low, high) = flatten(verdict.values[name]), to_host(verdict.limits[name])
    (ranked, num_misses, num_judged), is_joint = _ranked(verdict, name), _is_joint(verdict, name)
    digits = ".2g" if name in further_tests(Rules.of(verdict.criterion)) and low > 0 else "g"
    wanted = " and ".join(
        f"{sign} {x:{digits}}" for sign, x in ((">=", low), ("<=", high)) if np.isfinite(x)
    )
    rule = f"  {printable(name)} {wanted}:"

    def cite(row: int) -> str:
        value = _beside(float(values[row]), float(low), float(high))
        return value if is_joint else f"{short_name(labels[row])} = {value}"

    if not ranked.size:
        return f"{rule} undefined"
    if is_joint:
        return f"{rule} {'MISSED' if num_misses else 'met'} at {cite(0)}"
    if not num_misses:
        gaps = f", undefined for {num_judged - ranked.size:,}" if ranked.size < num_judged else ""
        return f"{rule} met{gaps}, worst {cite(ranked[0])}"
    worst = ", ".join(map(cite, ranked[: min(num_misses, _MOST_NAMED)]))
    return f"{rule} MISSED by {num_misses:,} of {num_judged:,}, worst {worst}"


def _beside(value: float, low: float, high: float) -> str:
    """`value` with enough digits to show on which side of the limits it lies."""
    for digits in range(4 if 1 <= abs(value) < 10 else 3, 10):
        shown = np.float32(text := significant(value, digits))
        if (low <= shown <= high) == (low <= value <= high):
            break
    return text
