"""Join the draws of several files into one `Chains`, or say why they do not belong together."""

import math
import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._draws.sampler_columns import divergent_flags
from jaxdiag._util.words import listed, plural, printable, quoted, span
from jaxdiag.io._copies import refuse_copies
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import PerChain, Reading
from jaxdiag.io._weights import cooled, log_weights_in, with_weights_as_stats


def check_burn_in(burn_in: float | None) -> None:
    if burn_in is None:
        return
    if isinstance(burn_in, numbers.Integral):
        is_valid = burn_in >= 0 and not isinstance(burn_in, bool)
    else:  # 1.0 could mean everything or one draw
        is_valid = isinstance(burn_in, numbers.Real) and (
            0 <= burn_in < 1 or (burn_in > 1 and burn_in % 1 == 0)
        )
    if not is_valid:
        raise ValueError(
            f"burn_in is {burn_in!r}. Give a share below 1, or a whole number of draws."
        )


def combine(files: Sequence[Reading], burn_in: float | None, ragged: bool = True) -> Chains:
    """`ragged` keeps the draws beyond the shortest chain's end, and pads the others with NaN."""
    first = files[0]
    _check_columns(first)
    files = with_weights_as_stats([first, *(_aligned(file, first) for file in files[1:])])
    first, remarks = files[0], [remark for file in files for remark in file.remarks]
    ends = _ends(files, ragged, remarks)
    starts = _draws_to_discard(files, ends, burn_in, remarks)
    kept = list(map(slice, starts, ends))
    refuse_copies(files, starts.min())
    depth_limits = {file.max_tree_depth for file in files if file.max_tree_depth is not None}
    if len(depth_limits) > 1:
        remarks.append(
            f"The files have different depth limits. Used the lowest, {min(depth_limits)}."
        )
    stats = {name: _stack([file.stats[name] for file in files], kept) for name in first.stats}
    log_weights = log_weights_in(stats, first.source, remarks)
    log_weights = cooled(log_weights, stats, first.temperature, remarks)
    counts = [file.num_superchains or 0 for file in files]
    sizes = {len(file.chains) / (file.num_superchains or 1) for file in files}
    return Chains(
        values=_stack([file.chains for file in files], kept),
        names=[printable(name) for name in first.names],
        stats={printable(name): column for name, column in stats.items()},
        remarks=tuple(map(printable, dict.fromkeys(remarks))),
        max_tree_depth=min(depth_limits, default=None),
        num_divergent=_divergence_totals(files, kept),
        num_draws=ends - starts if np.ptp(ends - starts) else None,
        log_weights=log_weights,
        faults=tuple(dict.fromkeys(printable(fault) for file in files for fault in file.faults)),
        num_discarded=starts if starts.any() else None,
        is_from_run=all(file.is_from_run for file in files),
        num_superchains=sum(counts) if all(counts) and len(sizes) == 1 else None,
    )


def _check_columns(file: Reading) -> None:
    if not file.names and not file.stats:
        raise refusal(file.source, "it has no numeric variables. Give a file of draws.")
    if repeated := [name for name, count in Counter(file.names).items() if count > 1]:
        raise refusal(file.source, f"several variables are named {listed(repeated)}. Rename them.")


def _aligned(file: Reading, first: Reading) -> Reading:
    """`file` with its variables in the order of `first`."""
    _check_columns(file)
    remedy = "Give the chains of one model at a time."
    if file.model and first.model and file.model != first.model:
        raise refusal(
            file.source,
            f"its model is {quoted(file.model)}, but that of {first.source} is "
            f"{quoted(first.model)}. {remedy}",
        )
    if not math.isclose(file.temperature, first.temperature, rel_tol=1e-3):
        raise refusal(
            file.source,
            f"its temperature is {file.temperature:g}, but that of {first.source} is "
            f"{first.temperature:g}. Give the chains of one temperature at a time.",
        )
    if unshared := sorted({*file.names} ^ {*first.names} | {*file.stats} ^ {*first.stats}):
        raise refusal(
            file.source,
            f"its columns differ from those of {first.source} in {listed(unshared)}. {remedy}",
        )
    if file.names == first.names:
        return file
    position = {name: index for index, name in enumerate(file.names)}
    order = [position[name] for name in first.names]
    return replace(file, chains=[chain[:, order] for chain in file.chains])


def _ends(files: Sequence[Reading], ragged: bool, remarks: list[str]) -> np.ndarray:
    lengths = [(len(chain), file.source) for file in files for chain in file.chains]
    (shortest, source), (longest, _) = min(lengths), max(lengths)
    if shortest == 0 < longest:
        raise refusal(
            source, "it has a chain with no draws. Leave it out, or wait for the sampler."
        )
    if shortest < longest:
        done = (
            f"Kept every draw, and padded the shorter ones with NaN, from {shortest:,} in {source}."
            if ragged
            else f"Cut all to the shortest, {shortest:,} in {source}, so the rest is not judged."
        )
        remarks.append(f"The chains have unequal lengths, up to {longest:,} draws. {done}")
    return np.array([length if ragged else shortest for length, _ in lengths])


def _divergence_totals(files: Sequence[Reading], kept: list[slice]) -> np.ndarray | None:
    """The stated totals, less the divergences that are flagged among the discarded draws."""
    if all(file.num_divergent is None for file in files):
        return None
    chains = [(file, number) for file in files for number in range(len(file.chains))]
    totals = []
    for (file, number), own in zip(chains, kept, strict=True):
        flags = divergent_flags({name: column[number] for name, column in file.stats.items()})
        discarded = 0 if flags is None else flags.sum() - flags[own].sum()
        stated = 0 if file.num_divergent is None else file.num_divergent[number]
        totals.append(max(stated - discarded, 0))
    return np.array(totals, int)


def _draws_to_discard(
    files: Sequence[Reading], lengths: np.ndarray, burn_in: float | None, remarks: list[str]
) -> np.ndarray:
    if burn_in is None:
        if any(file.holds_burn_in for file in files):
            remarks.append(
                "The draws still hold their burn-in, which this format does not mark, and none was "
                "discarded. Give a share or a count as burn_in= (--burn-in)."
            )
        return np.zeros_like(lengths)
    # Rounding first keeps 0.29 of 100 draws from becoming 28.
    counts = [int(round(burn_in * n, 6) if burn_in < 1 else burn_in) for n in lengths.tolist()]
    if min(counts) >= max(shortest := int(lengths.min()), 1):
        raise refusal(
            files[0].source,
            f"a burn-in of {min(counts):,} leaves none of the {plural(shortest, 'draw')}. "
            "Lower burn_in= (--burn-in).",
        )
    if any(counts):
        first, total = span(counts), span(lengths)
        remarks.append(f"Discarded the first {first} of {total} draws per chain as burn-in.")
    return np.array(counts)


def _stack(files: Sequence[PerChain], kept: list[slice]) -> np.ndarray:
    if len(files) == 1 and isinstance(files[0], np.ndarray):
        return files[0][:, kept[0]]  # a view, so that a memory map stays one
    chains = [
        chain[own] for chain, own in zip((x for own in files for x in own), kept, strict=True)
    ]
    stacked = np.empty((len(chains), max(map(len, chains)), *chains[0].shape[1:]))
    for row, chain in zip(stacked, chains, strict=True):
        row[: len(chain)], row[len(chain) :] = chain, np.nan
    return stacked
