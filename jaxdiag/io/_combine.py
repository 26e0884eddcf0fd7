"""Join the draws of several files into one `Chains`, or say why they do not belong together."""

import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._draws.sampler_columns import IMPORTANCE_WEIGHTS
from jaxdiag._util.words import listed, plural, printable, quoted
from jaxdiag.io._copies import refuse_copies
from jaxdiag.io._formats.repeats import WEIGHT_NAMES, are_normalised
from jaxdiag.io._messages import importance_weights, refusal
from jaxdiag.io._reading import PerChain, Reading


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


def combine(files: Sequence[Reading], burn_in: float | None) -> Chains:
    first = files[0]
    _check_columns(first)
    files = [first, *(_aligned(file, first) for file in files[1:])]
    remarks = [remark for file in files for remark in file.remarks]
    length = _common_length(files, remarks)
    kept = slice(_draws_to_discard(files, length, burn_in, remarks), length)
    refuse_copies(files, kept.start)
    depth_limits = {file.max_tree_depth for file in files if file.max_tree_depth is not None}
    if len(depth_limits) > 1:
        remarks.append(
            f"The files have different depth limits. Used the lowest, {min(depth_limits)}."
        )
    return Chains(
        values=_stack([file.chains for file in files], kept),
        names=[printable(name) for name in first.names],
        stats={
            printable(name): _stack([file.stats[name] for file in files], kept)
            for name in first.stats
        },
        remarks=tuple(map(printable, dict.fromkeys(remarks))),
        max_tree_depth=min(depth_limits, default=None),
        num_divergent=_divergence_totals(files),
    )


def _check_columns(file: Reading) -> None:
    if not file.names and not file.stats:
        raise refusal(file.source, "it has no numeric variables. Give a file of draws.")
    if repeated := [name for name, count in Counter(file.names).items() if count > 1]:
        raise refusal(file.source, f"several variables are named {listed(repeated)}. Rename them.")
    _refuse_importance_weights(file)


def _refuse_importance_weights(file: Reading) -> None:
    for name, chains in file.stats.items():
        is_weight = name.lower() in (*IMPORTANCE_WEIGHTS, *WEIGHT_NAMES)
        if is_weight and len(np.unique(np.concatenate(chains))) > 1:
            raise importance_weights(file.source, name)
    for index, name in enumerate(file.names):
        if name == ".log_weight":
            raise importance_weights(file.source, name)
        if name.lower() in WEIGHT_NAMES:
            chains = [chain[:, index] for chain in file.chains]
            if are_normalised(chains[0]) or are_normalised(np.concatenate(chains)):
                raise importance_weights(file.source, name)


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


def _common_length(files: Sequence[Reading], remarks: list[str]) -> int:
    lengths = [(len(chain), file.source) for file in files for chain in file.chains]
    (shortest, source), (longest, _) = min(lengths), max(lengths)
    if shortest == 0 < longest:
        raise refusal(
            source, "it has a chain with no draws. Leave it out, or wait for the sampler."
        )
    if shortest < longest:
        remarks.append(
            f"The chains have unequal lengths, up to {longest:,} draws. Cut all to the shortest, "
            f"{shortest:,} in {source}."
        )
    return shortest


def _divergence_totals(files: Sequence[Reading]) -> np.ndarray | None:
    if all(file.num_divergent is None for file in files):
        return None
    return np.concatenate(
        [
            np.zeros(len(file.chains), int) if file.num_divergent is None else file.num_divergent
            for file in files
        ]
    )


def _draws_to_discard(
    files: Sequence[Reading], length: int, burn_in: float | None, remarks: list[str]
) -> int:
    if burn_in is None:
        if any(file.holds_burn_in for file in files):
            remarks.append(
                "The draws still hold their burn-in, which this format does not mark, and none was "
                "discarded. Give a share or a count as burn_in= (--burn-in)."
            )
        return 0
    # Rounding first keeps 0.29 of 100 draws from becoming 28.
    count = int(round(burn_in * length, 6) if burn_in < 1 else burn_in)
    if count >= max(length, 1):
        raise refusal(
            files[0].source,
            f"a burn-in of {count:,} leaves none of the {plural(length, 'draw')}. "
            "Lower burn_in= (--burn-in).",
        )
    if count:
        remarks.append(f"Discarded the first {count:,} of {length:,} draws per chain as burn-in.")
    return count


def _stack(files: Sequence[PerChain], kept: slice) -> np.ndarray:
    if len(files) == 1 and isinstance(files[0], np.ndarray):
        return files[0][:, kept]  # a view, so that a memory map stays one
    return np.stack([chain[kept] for chains in files for chain in chains], dtype=np.float64)
