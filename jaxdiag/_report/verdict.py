"""A verdict in words: what failed, by how much, and what to try."""

import textwrap

import jax
import numpy as np

from jaxdiag._core.sharding import to_host
from jaxdiag._core.words import plural, printable, some_of
from jaxdiag._report.text import Labels, flatten, short_name, significant
from jaxdiag._verdict.result import Status, Verdict
from jaxdiag.criteria import BulkEss, Rhat
from jaxdiag.criteria._base import named_rules

_MOST_NAMED = 3
_WIDTH = 96
_WORST_STATUS_FIRST = (
    Status.FAILED,
    Status.NON_FINITE,
    Status.UNDEFINED,
    Status.PASSED,
    Status.CONSTANT,
)
_NON_FINITE = "Look for overflow in the model, or for a step size that is too large."
_UNDEFINED = (
    "A statistic needs more draws or chains than these, or chains that move. Check the layout, "
    "which is (chain, draw, ...)."
)
_ALL_CONSTANT = "Nothing moves. Look for a sampler that rejects every proposal."


def describe_verdict(verdict: Verdict) -> str:
    if np.ndim(verdict.converged):
        return describe_batch("verdicts", to_host(verdict.converged))
    status = flatten(verdict.status)
    headline = "Converged" if verdict.converged else "Not converged"
    return "\n".join([f"{headline}: {extent(verdict, status.size)}.", *findings(verdict)])


def describe_batch(noun: str, converged: np.ndarray) -> str:
    text = f"{converged.sum():,} of {converged.size:,} {noun} converged."
    if converged.all():
        return text
    places = (",".join(map(str, index)) for index in np.argwhere(~converged))
    return (
        f"{text} Not converged: {some_of(places, int((~converged).sum()), 10)}.\n"
        "Pick one with jax.tree.map(lambda x: x[i], batch) for its details."
    )


def extent(verdict: Verdict, num_variables: int) -> str:
    counts = zip(
        (verdict.num_chains, int(verdict.num_draws), num_variables),
        ("chain", "draw", "variable"),
        strict=True,
    )
    return " x ".join(plural(*count) for count in counts)


def findings(verdict: Verdict) -> list[str]:
    """A few lines for each rule, for variables in a special state, and for advice."""
    status, labels = flatten(verdict.status), Labels(verdict.status)
    judged = ~np.isin(status, (Status.CONSTANT, Status.NON_FINITE))
    lines, advice = [], []
    for name, rule in named_rules(verdict.criterion).items():
        is_joint = jax.tree.map(np.shape, verdict.values[name]) != jax.tree.map(
            np.shape, verdict.status
        )
        values = flatten(verdict.values[name])
        rows = np.arange(1) if is_joint else np.flatnonzero(judged)
        if not judged.any():
            break
        text, has_misses = _of_rule(
            name, values, rows, to_host(verdict.limits[name]), None if is_joint else labels
        )
        lines += text
        advice += [rule._advice] * has_misses
    for code, meaning, remedy in (
        (Status.NON_FINITE, "NaN or infinite draws", _NON_FINITE),
        (Status.UNDEFINED, "Cannot be judged", _UNDEFINED),
        (Status.CONSTANT, "Constant, so not judged", None if judged.any() else _ALL_CONSTANT),
    ):
        if (rows := np.flatnonzero(status == code)).size:
            lines.append(
                f"  {meaning}: {some_of((short_name(labels[i]) for i in rows), rows.size)}"
            )
            advice += [remedy] if remedy else []
    if not verdict.converged:
        lines += map(wrapped, dict.fromkeys(advice))
    return lines


def worst_first(verdict: Verdict) -> np.ndarray:
    """The components of a verdict on R-hat and ESS, by how far they are from the usual limits."""
    rhat, bulk, tail = (flatten(verdict.values[x]) for x in ("rhat", "ess_bulk", "ess_tail"))
    with np.errstate(all="ignore"):
        shortfall = np.fmax((rhat - 1) / (Rhat.max - 1), BulkEss.min / np.fmin(bulk, tail))
    return np.lexsort((-shortfall, np.argsort(_WORST_STATUS_FIRST)[flatten(verdict.status)]))


def wrapped(paragraph: str) -> str:
    return textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _of_rule(
    name: str, values: np.ndarray, rows: np.ndarray, limits: np.ndarray, labels: Labels | None
) -> tuple[list[str], bool]:
    """The lines for one rule, and whether any of `rows` misses it. Joint rules have no labels."""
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
        return [f"{rule} undefined"], False
    if labels is None:
        return [f"{rule} {'MISSED' if num_misses else 'met'} at {cite(0)}"], num_misses > 0
    if not num_misses:
        gaps = f", undefined for {rows.size - defined.size:,}" if defined.size < rows.size else ""
        return [f"{rule} met{gaps}, worst {cite(ranked[0])}"], False
    worst = ", ".join(map(cite, ranked[: min(num_misses, _MOST_NAMED)]))
    return [f"{rule} MISSED by {num_misses:,} of {rows.size:,}, worst {worst}"], True


def _beside(value: float, low: float, high: float) -> str:
    """`value` with enough digits to show on which side of the limits it lies."""
    for digits in range(4 if 1 <= abs(value) < 10 else 3, 10):
        shown = np.float32(text := significant(value, digits))
        if (low <= shown <= high) == (low <= value <= high):
            break
    return text
