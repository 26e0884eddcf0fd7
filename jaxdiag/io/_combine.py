"""Join the draws of several files into one `Chains`, or say why they do not belong together."""

import numbers
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._util.words import listed, plural, printable, quoted
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import PerChain, Reading

_FINGERPRINT_SIDE = 16
# Shorter chains of a discrete variable can agree by chance.
_FEWEST_DRAWS_OF_A_COPY = 20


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
    _check_names(first)
    files = [first, *(_aligned(file, first) for file in files[1:])]
    remarks = [remark for file in files for remark in file.remarks]
    length = _common_length(files, remarks)
    _refuse_copies(files, length)
    kept = slice(_draws_to_discard(files, length, burn_in, remarks), length)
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
    )


def _check_names(file: Reading) -> None:
    if not file.names and not file.stats:
        raise refusal(file.source, "it has no numeric variables. Give a file of draws.")
    if repeated := [name for name, count in Counter(file.names).items() if count > 1]:
        raise refusal(file.source, f"several variables are named {listed(repeated)}. Rename them.")


def _aligned(file: Reading, first: Reading) -> Reading:
    """`file` with its variables in the order of `first`."""
    _check_names(file)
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


def _refuse_copies(files: Sequence[Reading], length: int) -> None:
    """A chain agrees perfectly with its copy, which would pass for convergence."""
    seen: dict[bytes, list[tuple[Reading, int, np.ndarray]]] = defaultdict(list)
    for file in files:
        for number, whole_chain in enumerate(file.chains):
            chain = whole_chain[:length]
            sample = _fingerprint(chain)
            moves = length >= _FEWEST_DRAWS_OF_A_COPY and _differ(sample[1:], sample[:-1])
            candidates = seen[sample.tobytes()]
            for other_file, other_number, other in candidates if chain.size else ():
                if other_file is file and not moves:
                    break
                if not any(map(_differ, chain, other)):
                    raise refusal(
                        file.source,
                        f"its chain {number} has the same draws as chain {other_number} of "
                        f"{other_file.source}. Give each chain once, and each its own seed.",
                    )
            candidates.append((file, number, chain))


def _fingerprint(chain: np.ndarray) -> np.ndarray:
    """A coarse grid of values, so that a memory map is not read in full."""
    draw_step, variable_step = (size // _FINGERPRINT_SIDE | 1 for size in chain.shape)
    return np.asarray(chain[::draw_step, ::variable_step], dtype=np.float64)


def _differ(left: np.ndarray, right: np.ndarray) -> bool:
    return not np.array_equal(left, right, equal_nan=True)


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
