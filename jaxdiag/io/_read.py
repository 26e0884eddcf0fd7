"""The public `read`."""

import os
from collections.abc import Callable, Sequence

from jaxdiag._draws.chains import Chains
from jaxdiag._util.options import flag
from jaxdiag.io._combine import check_burn_in, combine
from jaxdiag.io._formats import coda
from jaxdiag.io._formats.detect import Content, read_file
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal, warn_of
from jaxdiag.io._options import ChainAxis, Options
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.sheet import Sheet


def read(
    *paths: str | os.PathLike[str],
    burn_in: float | None = None,
    ragged: bool = True,
    max_memory: float | str | None = None,
    decimal: str | None = None,
    group: str | None = None,
    chain_axis: ChainAxis = "auto",
    progress: Callable[[int, int], object] | None = None,
) -> Chains:
    """Read the chains of one model from a sampler's files.

    The content decides the format: Stan CSV, CODA, ArviZ NetCDF, a BEAST, MrBayes or RevBayes log,
    the HDF5 of emcee, Turing or la_forge, a bilby result, the chains of cobaya, getdist,
    MontePython, CosmoSIS or PTMCMCSampler, wide or long CSV, `.npy` or `.npz`. Text may be gzipped.
    Whatever is dropped, cut or assumed is listed in `remarks` and issued as a `ReadWarning`.

    Args:
        paths: the files, each with one chain or several.
        burn_in: a share below 1, or a count, of each chain's first draws to discard. Draws that
            the file marks as warm-up are always dropped, and do not count.
        ragged: keep every draw of chains that differ in length, with their lengths in
            `Chains.num_draws`. False cuts them to the shortest.
        max_memory: the most to allocate, in bytes or like `"8GB"`. By default, half the machine's.
        decimal: `"."` or `","`, for text in which the decimal mark is ambiguous.
        group: the HDF5 group with the draws, if not ArviZ's `posterior` or the only run.
        chain_axis: for NumPy files, 0 for `(chain, draw, ...)`, 1 for `(draw, chain, ...)` or None
            for `(draw, ...)`. By default chains come first, and a shape that suggests otherwise
            is refused.
        progress: called with the bytes read and the total, at the start and after each file.

    Returns:
        float64 values shaped `(chain, draw, variable)`. A single `.npy` file stays on disk, as a
        read-only memory map of its own dtype.

    Raises:
        ReadError: if the input is unusable, with the file, the line, the cause and the remedy.
    """
    if not paths:
        raise TypeError("read needs at least one path. If they came from a pattern, none matched.")
    if isinstance(paths[0], list | tuple):
        raise TypeError("read takes each path as an argument of its own. Write read(*paths).")
    check_burn_in(burn_in)
    options = Options(MemoryBudget(max_memory), decimal, group, chain_axis, flag("ragged", ragged))
    chains = read_sources([os.fsdecode(path) for path in paths], options, burn_in, progress)
    warn_of(chains.remarks)
    return chains


def read_sources(
    sources: Sequence[str],
    options: Options,
    burn_in: float | None,
    report: Callable[[int, int], object] | None = None,
) -> Chains:
    """`report` gets the bytes read and the total."""
    report = report or (lambda done, total: None)
    remarks: list[str] = []
    sources = _without_companions(sources, remarks)
    sizes = _sizes_of_distinct(sources)
    contents: list[Content] = []
    for position, source in enumerate(sources):
        report(sum(sizes[:position]), sum(sizes))
        contents.append(read_file(source, options, is_alone=len(sources) == 1))
    report(sum(sizes), sum(sizes))
    files = [content for content in contents if isinstance(content, Reading)]
    files += _join_coda(contents, options, remarks)
    files[0].remarks[:0] = remarks
    if options.ragged:
        lengths = [len(chain) for file in files for chain in file.chains]
        padding = max(lengths) * len(lengths) - sum(lengths)
        options.memory.reserve(sources[0], values=padding * len(files[0].names))
    return combine(files, burn_in, options.ragged)


def _without_companions(sources: Sequence[str], remarks: list[str]) -> list[str]:
    """Leave out what a pattern such as `CODA*` picks up beside the chains."""
    pooled = list(filter(coda.is_pooled, sources))
    remarks += [f"{source}: set aside, as it holds JAGS's pooled monitors." for source in pooled]
    kept = [x for x in sources if x not in pooled and not x.endswith(".paramnames")]
    if sources and not kept:
        raise refusal(sources[0], "it holds names or pooled monitors. Give the chains beside it.")
    return kept


def _sizes_of_distinct(sources: Sequence[str]) -> list[int]:
    """The size of each file. One that comes twice, under any name, is refused."""
    seen: dict[object, str] = {}
    sizes = []
    for source in sources:
        try:
            status = os.stat(source)
        except OSError as error:
            raise refusal(source, f"cannot be read ({error.strerror}). Check the path.") from error
        # Some network drives give every file the number 0.
        identity = (status.st_dev, status.st_ino or os.path.realpath(source))
        if identity in seen:
            raise refusal(
                source,
                f"the same file is given twice (first as {seen[identity]}). Give each chain once.",
            )
        seen[identity] = source
        sizes.append(status.st_size)
    return sizes


def _join_coda(contents: Sequence[Content], options: Options, remarks: list[str]) -> list[Reading]:
    """Join CODA's chain files and indexes. If only one kind was given, the other lies beside it."""
    indexes = [content for content in contents if isinstance(content, coda.Index)]
    chains = [content for content in contents if isinstance(content, Sheet)]
    if bool(indexes) == bool(chains):
        return coda.read_coda(indexes, chains, options.ragged)
    beside = [coda.index_beside(chain.source) for chain in chains]
    beside += [chain for index in indexes for chain in coda.chains_beside(index.source)]
    found = []
    for source in _without_companions(list(dict.fromkeys(beside)), remarks):
        found.append(read_file(source, options, is_alone=False))
        if not isinstance(found[-1], Sheet if indexes else coda.Index):
            raise refusal(
                source, "it is named like a CODA file, but is none. Give the index and its chains."
            )
    return _join_coda([*contents, *found], options, remarks)
