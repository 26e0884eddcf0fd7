"""A verdict in words: what failed, by how much, and what to try."""

from typing import Any

import jax
import numpy as np

from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import printable, short_name, significant, some_of, wrapped
from jaxdiag._verdict.readings import FEWEST_UNUSUAL_DRAWS
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Place, Rules

_MOST_NAMED = 3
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
    """A few lines for each rule, for variables in a special state, and for advice."""
    codes, statistics, rules = verdict.status, verdict.values, Rules.of(verdict.criterion)
    status, labels = flatten(codes), Labels(codes)
    judged = ~np.isin(status, (Status.CONSTANT, Status.NON_FINITE, Status.ALL_NAN))
    moves = judged & (status != Status.NEARLY_CONSTANT)
    lines, missed = [], {}
    for name in rules if judged.any() else ():
        is_joint = jax.tree.map(np.shape, statistics[name]) != jax.tree.map(np.shape, codes)
        values, limits = flatten(statistics[name]), to_host(verdict.limits[name])
        rows = np.arange(1) if is_joint else np.flatnonzero(judged)
        text, missed[name] = _of_rule(name, values, rows, limits, None if is_joint else labels)
        lines += text
    advice, explained = _located_faults(verdict, rules, missed, labels)
    for name, rows in missed.items():
        is_open = (
            not explained.any()
            if flatten(statistics[name]).size < status.size
            else not explained[rows].all()
        )
        advice += [rules[name]._advice] if rows.size and is_open else []
    for code, meaning, remedy in (
        (Status.NON_FINITE, "NaN or infinite draws", _NON_FINITE),
        (Status.COPIED, "Copied draws", _COPIED),
        (Status.UNDEFINED, "Cannot be judged", _UNDEFINED),
        (Status.CONSTANT, "Constant, so not judged", None if judged.any() else _ALL_CONSTANT),
        (Status.ALL_NAN, "NaN in every draw, so not judged", None if judged.any() else _NON_FINITE),
        (Status.NEARLY_CONSTANT, _NEARLY_CONSTANT, None if moves.any() else _HARDLY_MOVES),
    ):
        if (rows := np.flatnonzero(status == code)).size:
            lines.append(
                f"  {meaning}: {some_of((short_name(labels[i]) for i in rows), rows.size)}"
            )
            advice += [remedy] if remedy else []
    if with_advice:
        lines += map(wrapped, dict.fromkeys(advice))
    return lines


def _located_faults(
    verdict: Any, rules: Rules, missed: dict[str, np.ndarray], labels: Labels
) -> tuple[list[str], np.ndarray]:
    """A paragraph for each kind of fault, and the components that these account for."""
    paragraphs, explained = [], np.zeros(len(labels), bool)
    for name, rows in missed.items():
        if name in (verdict.places or ()) and (rows := rows[~explained[rows]]).size:
            numbers = flatten(verdict.places[name], 1)[:, rows[0]].astype(int).tolist()
            place = Place._make([*numbers, int(verdict.num_draws)])
            names = [short_name(labels[row]) for row in rows[: _MOST_NAMED + 1]]
            others = f" Also affected: {some_of(names[1:], rows.size - 1)}." * (rows.size > 1)
            fault, remedy = rules[name]._fault(place), rules[name]._remedy(place)
            paragraphs.append(f"{names[0]}: {fault}.{others} {remedy}")
            explained[rows] = True
    return paragraphs, explained


def _of_rule(
    name: str, values: np.ndarray, rows: np.ndarray, limits: np.ndarray, labels: Labels | None
) -> tuple[list[str], np.ndarray]:
    """The lines for one rule, and the `rows` that miss it, worst first. Joint ones lack labels."""
    low, high = limits
    defined = rows[~np.isnan(values[rows])]
    with np.errstate(invalid="ignore", over="ignore"):
        excess = np.fmax(low - values[defined], values[defined] - high)
    ranked, num_misses = defined[np.argsort(-excess, kind="stable")], int((excess > 0).sum())
    wanted = " and ".join(
        f"{sign} {x:g}" for sign, x in ((">=", low), ("<=", high)) if np.isfinite(x)
    )
    rule = f"  {printable(name)} {wanted}:"

    def cite(row: int) -> str:
        value = _beside(float(values[row]), float(low), float(high))
        return value if labels is None else f"{short_name(labels[row])} = {value}"

    if not defined.size:
        return [f"{rule} undefined"], ranked[:0]
    if labels is None:
        return [f"{rule} {'MISSED' if num_misses else 'met'} at {cite(0)}"], ranked[:num_misses]
    if not num_misses:
        gaps = f", undefined for {rows.size - defined.size:,}" if defined.size < rows.size else ""
        return [f"{rule} met{gaps}, worst {cite(ranked[0])}"], ranked[:0]
    worst = ", ".join(map(cite, ranked[: min(num_misses, _MOST_NAMED)]))
    return [f"{rule} MISSED by {num_misses:,} of {rows.size:,}, worst {worst}"], ranked[:num_misses]


def _beside(value: float, low: float, high: float) -> str:
    """`value` with enough digits to show on which side of the limits it lies."""
    for digits in range(4 if 1 <= abs(value) < 10 else 3, 10):
        shown = np.float32(text := significant(value, digits))
        if (low <= shown <= high) == (low <= value <= high):
            break
    return text
