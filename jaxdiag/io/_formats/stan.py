"""Stan CSV, from CmdStan or RStan: one chain, with the settings in comments."""

import re

from jaxdiag._util.words import plural, quoted
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import is_bookkeeping
from jaxdiag.io._text.dialect import Dialect
from jaxdiag.io._text.load import Text
from jaxdiag.io._text.parse import parse_sheet

_SETTING = re.compile(r'^"?#[ \t]*(\w+)[ \t]*=[ \t]*([^\s,;"]*)', re.MULTILINE)
_INDICES = re.compile(r"(?:\.\d+)+(?=$|[.:])")
_END_OF_WARMUP = "Adaptation terminated"
# What gives other methods away when the comments are gone.
_METHOD_OF_COLUMN = {"lp_approx__": "pathfinder", "log_g__": "variational", "log_q__": "laplace"}


def is_stan(text: Text, dialect: Dialect) -> bool:
    if "stan_version_major" in _settings(text, dialect):
        return True
    names = dialect.names or [""]
    # With bookkeeping columns, it is a table that was exported from a Stan fit.
    return names[0].lower() in ("lp__", *_METHOD_OF_COLUMN) and not any(map(is_bookkeeping, names))


def read_stan(text: Text, dialect: Dialect, memory: MemoryBudget) -> Reading:
    settings = _settings(text, dialect)
    method = _require_markov_chain(text, dialect, settings)
    # Without its settings, the file may have been written by something else.
    sheet = parse_sheet(text, dialect, memory, ends_rows_with_newline=bool(settings))
    sheet.numbers = sheet.numbers[_count_warmup(text, dialect, settings) :]
    num_draws, promised = len(sheet.numbers), _promised_draws(settings)
    if promised not in (None, num_draws):
        sheet.remarks.append(
            f"{text.source}: has {plural(num_draws, 'draw')}, "
            f"but its settings promise {promised:,}."
        )
    elif num_draws == 0:
        sheet.remarks.append(f"{text.source}: has no draws.")
    if method == "generate_quantities":
        sheet.remarks.append(
            "Read generated quantities, without the parameters, the sampler's divergences or any "
            "mark of warm-up. Their noise can hide poor mixing, so check the fit's own files too."
        )
    variables = sheet.numeric_columns(range(len(sheet.names)))
    stats = {name: variables.pop(name) for name in list(variables) if name.endswith("__")}
    return Reading(
        text.source,
        names=[_bracketed(name) for name in variables],
        chains=[sheet.select(list(variables.values()))],
        stats={name: [sheet.numbers[:, index]] for name, index in stats.items()},
        remarks=sheet.remarks,
        model=settings.get("model"),
        max_tree_depth=_integer(settings, "max_depth", "max_treedepth"),
    )


def _settings(text: Text, dialect: Dialect) -> dict[str, str]:
    """The settings above the header. Where a key repeats, the first is the sampler's."""
    comments = text.comments_above(max(dialect.first_row - 1, 0))
    return dict(reversed(_SETTING.findall(comments)))


def _integer(settings: dict[str, str], *keys: str) -> int | None:
    values = (settings.get(key, "") for key in keys)
    return next((int(value) for value in values if value.isdecimal() and len(value) < 19), None)


def _require_markov_chain(text: Text, dialect: Dialect, settings: dict[str, str]) -> str:
    if dialect.names is None:
        raise text.refusal(0, "Stan's header with the column names is missing. Restore it.")
    implied = next(
        (_METHOD_OF_COLUMN[name] for name in dialect.names if name in _METHOD_OF_COLUMN), "sample"
    )
    method = settings.get("method", implied)
    if method not in ("sample", "sampling", "generate_quantities"):
        raise refusal(
            text.source,
            f"this is the output of Stan's method {quoted(method)}, not a Markov chain from MCMC. "
            "Give the files of method=sample.",
        )
    return method


def _count_warmup(text: Text, dialect: Dialect, settings: dict[str, str]) -> int:
    ends = sorted({rows_before for rows_before, line in text.comments if _END_OF_WARMUP in line})
    if len(ends) > 1:
        raise text.refusal(
            ends[1], "warm-up ends a second time, so several runs are stacked. Split the file."
        )
    if ends:
        return max(ends[0] - dialect.first_row, 0)
    # RStan saves warm-up unless it says otherwise.
    is_saved = settings.get("save_warmup", "1" if "warmup" in settings else "0").lower() in (
        "1",
        "true",
    )
    if not is_saved or settings.get("algorithm", "").lower() == "fixed_param":
        return 0
    return _thinned(_integer(settings, "num_warmup", "warmup") or 0, settings)


def _promised_draws(settings: dict[str, str]) -> int | None:
    num_samples = _integer(settings, "num_samples")
    if num_samples is None and (iterations := _integer(settings, "iter")) is not None:
        num_samples = iterations - (_integer(settings, "warmup") or 0)
    return None if num_samples is None else _thinned(num_samples, settings)


def _thinned(iterations: int, settings: dict[str, str]) -> int:
    return -(-iterations // (_integer(settings, "thin") or 1))


def _bracketed(name: str) -> str:
    """`a.1:2.3` becomes `a[1].2[3]`, and `z.1.real` becomes `z[1].real`."""
    if "[" in name:
        return name
    indexed = _INDICES.sub(lambda match: f"[{match[0][1:].replace('.', ',')}]", name)
    return indexed.replace(":", ".")
