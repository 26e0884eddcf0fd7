"""cobaya, CosmoMC, getdist and MontePython, which write each point once with its repeat count."""

import re
from pathlib import Path

import numpy as np

from jaxdiag._util.words import plural, quoted
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._text.bookkeeping import canonical
from jaxdiag.io._text.load import Text, load_content, split_lines
from jaxdiag.io._text.sheet import Sheet

WEIGHT_NAMES = ("weight", "weights", "multiplicity", "mult")
_DENSITIES = {"minuslogpost", "minusloglike", "-logpost", "-loglike", "-loglkl"}
_LIKELY_DENSITIES = {"like", "loglike", "logl", "post", "logpost"}
_OWN_COLUMNS = re.compile(r"(?:minuslogprior|chi2)(?:__.*)?")
_CHAIN_NUMBER = re.compile(r"[._]\d+$")
_MONTEPYTHON_CHAIN = re.compile(r"\d{4}-\d\d-\d\d_\d+__\d+")
_GETDIST_FILES = (".ranges", ".properties.ini", ".inputparams")
_FEWEST_ROWS_TO_SUSPECT = 20
_MOST_ROWS_TO_PROBE = 2000


def roots(source: str) -> list[Path]:
    """How the names of the files beside a chain may start: with its number, and without."""
    path = Path(source.removesuffix(".gz"))
    return [path.parent / root for root in (path.stem, _CHAIN_NUMBER.sub("", path.stem))]


def name_columns(sheet: Sheet, text: Text, memory: MemoryBudget) -> None:
    """Give a table without a header the names of the `.paramnames` file beside it."""
    if sheet.has_header or len(sheet.names) < 3:
        return
    path, width = Path(sheet.source.removesuffix(".gz")), len(sheet.names) - 2
    beside = [Path(f"{root}.paramnames") for root in roots(sheet.source)]
    if names_file := next(filter(Path.is_file, beside), None):
        names = read_names(names_file, memory)
        if len(names) != width:
            raise refusal(
                sheet.source,
                f"it has {plural(width, 'column')} after the weight and the log posterior, but "
                f"{names_file} has {plural(len(names), 'name')}. Give it one for each.",
            )
    elif _MONTEPYTHON_CHAIN.fullmatch(path.stem) or path.with_name("log.param").is_file():
        names = [f"x[{index}]" for index in range(width)]
        sheet.remarks.append(f"{sheet.source}: has no {beside[1].name}. Named the columns x[0] on.")
    else:
        _refuse_unnamed_weights(sheet, beside[1].name)
        return
    sheet.names, sheet.has_header = ["weight", "minuslogpost", *names], True
    if updates := [rows for rows, line in text.comments if "update proposal" in line]:
        sheet.remarks.append(
            f"{sheet.source}: the proposal still changed in its first "
            f"{sheet.numbers[: updates[-1], 0].sum():,.0f} draws. Count them as burn-in."
        )


def find_counts(sheet: Sheet) -> int | None:
    """The column of weights. A model can have a `weight` too, so the name alone is not enough."""
    names = [canonical(name) for name in sheet.names]
    column = next((index for index, name in enumerate(names) if name in WEIGHT_NAMES), None)
    if column is None or _DENSITIES.intersection(names):
        return column
    if column in sheet.labels or not (sheet.numbers[:, column] >= 0).all():
        return None
    if _LIKELY_DENSITIES.intersection(names) or names[column] == "multiplicity":
        return column
    is_anesthetic = names[: column + 1] == ["", "weights"]  # the second level of its index
    is_first = column == 0 and sheet.separator == " "
    if is_first or is_anesthetic or _look_like_counts(sheet.numbers[:, column]):
        return column
    if are_normalised(sheet.numbers[:, column]):
        return None  # they are found once the files are joined
    sheet.remarks.append(
        f"{sheet.source}: took {quoted(sheet.names[column])} for a variable. If it weights the "
        "rows, name it importance_weight, or multiplicity if it counts repeats."
    )
    return None


def is_own_column(name: str) -> bool:
    return (
        canonical(name) in _DENSITIES | _LIKELY_DENSITIES
        or _OWN_COLUMNS.fullmatch(name.lower()) is not None
    )


def repeat_counts(sheet: Sheet, column: int, memory: MemoryBudget) -> np.ndarray | None:
    """How often each row was drawn, or None for importance weights, which have fractions.

    Room for the repeated rows is reserved first.
    """
    counts = sheet.numbers[:, column]
    if (is_wrong := ~(np.isfinite(counts) & (counts >= 0))).any():
        row = int(is_wrong.argmax())
        raise sheet.refusal(
            row, f"the repeat count is {counts[row]:g}. Correct it to a whole number, 1 or more."
        )
    if (counts % 1).any():
        return None
    if not counts.any():
        raise refusal(sheet.source, "every repeat count is 0, so it holds no draws. Correct them.")
    total, row = int(np.minimum(counts, 1e18).sum()), int(counts.argmax())
    memory.reserve(
        f"{sheet.source}, with a repeat count of {counts[row]:g} in {sheet.place(row)}",
        values=total * len(sheet.names),
    )
    sheet.remarks.append(
        f"{sheet.source}: repeated its {plural(len(counts), 'row')} by their counts in "
        f"{quoted(sheet.names[column])}, which gives {plural(total, 'draw')}."
    )
    return counts.astype(int)


def read_names(path: Path, memory: MemoryBudget) -> list[str]:
    """Each line has a name, a star if the parameter is derived, and then a label."""
    with path.open("rb") as file:
        content = load_content(str(path), file, memory, [])
    rows = split_lines(str(path), content, memory, []).rows
    return [name.strip('"*') for row in rows for name in row.split()[:1]]


def _refuse_unnamed_weights(sheet: Sheet, names_file: str) -> None:
    if sheet.separator in " \t" and _starts_with_weights(sheet):
        raise refusal(
            sheet.source,
            "it has no header, and its first column may weight the rows, as in getdist and "
            f"CosmoMC. If so, put {names_file} beside it. If it is a variable, add a header.",
        )


def _starts_with_weights(sheet: Sheet) -> bool:
    first, second = sheet.numbers.T[:2]
    if not first.size or not (first >= 0).all():
        return False
    own_root, root = roots(sheet.source)
    if any(Path(f"{x}{ending}").is_file() for x in (own_root, root) for ending in _GETDIST_FILES):
        return True
    if len(first) < _FEWEST_ROWS_TO_SUSPECT or not (first[1:] < first[:-1]).any():
        return False
    if are_normalised(first):
        return True
    are_whole = not np.modf(first)[0].any() and np.modf(second)[0].any()
    if are_whole and (_look_like_counts(first) or (own_root != root and first.min() > 0)):
        return True
    return (are_whole or first.std() > 0.1 * first.mean()) and _has_log_density(sheet.numbers)


def _has_log_density(rows: np.ndarray) -> bool:
    """Whether the second column follows the distance of the later ones from their centre."""
    rows = rows[len(rows) // 2 :][-_MOST_ROWS_TO_PROBE:, 1 : 2 + len(rows) // 10][:, :100]
    rows = rows[:, np.isfinite(rows).all(axis=0) | (np.arange(rows.shape[1]) == 0)]
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num((rows[:, 1:] - rows[:, 1:].mean(axis=0)) / rows[:, 1:].std(axis=0))
        distance = np.sum(scaled * np.linalg.pinv(scaled, rtol=1e-6).T, axis=1)
        ranks = [np.unique(x, return_inverse=True)[1] for x in (rows[:, 0], distance)]
        correlation = float(np.ravel(np.corrcoef(ranks))[1])
        return abs(correlation) > max(0.7, 3 / len(rows) ** 0.5)


def are_normalised(weights: np.ndarray) -> bool:
    """Whether these differ and add up to one or to their number, which a variable does not."""
    if len(weights) < _FEWEST_ROWS_TO_SUSPECT or not 0 <= weights.min() < weights.max() < np.inf:
        return False
    if weights.max() < 1:
        return bool(abs(weights.sum() - 1) < 1e-4)
    return bool(abs(weights.mean() - 1) < 1e-5 * weights.std() and np.modf(weights)[0].any())


def _look_like_counts(values: np.ndarray) -> bool:
    """The times that a Metropolis chain stays put are geometric, so 1 is the commonest."""
    levels, counts = np.unique(values, return_counts=True)
    is_whole = len(levels) > 1 and (np.modf(levels)[0] == 0).all()
    return bool(is_whole and levels[0] == 1 and counts[0] > max(2, 0.7 * counts.max()))
