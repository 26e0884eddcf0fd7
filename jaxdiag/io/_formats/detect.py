"""Recognise a file by its content and hand it to the reader of its format."""

import io
import re
from pathlib import Path
from typing import Any

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats import bilby, coda, emcee, hdf5, netcdf, numpy, ptmcmc, stan, turing
from jaxdiag.io._formats.text import read_text_table
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._options import Options
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.dialect import find_dialect
from jaxdiag.io._text.load import load_content, split_lines
from jaxdiag.io._text.parse import parse_sheet
from jaxdiag.io._text.sheet import Sheet

# A CODA index, and the table of a CODA chain file, mean something only together.
Content = Reading | coda.Index | Sheet

_UNREADABLE = {
    (
        b"CDF\x01",
        b"CDF\x02",
        b"CDF\x05",
    ): "this is NetCDF-3, which has no groups. Save it with ArviZ's to_netcdf.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this binary file is a pickle, which is never loaded because it can run code. "
        "Save the draws as NetCDF, .npz or CSV."
    ),
    (b"HDF5-based Julia", b"Julia data file", b"7JL"): (
        "this binary file holds Julia's objects. Save the chains with MCMCChainsStorage, or as CSV."
    ),
    (b"SIMPLE  =",): "this binary file is FITS. Save the table as CSV.",
    (b"PAR1",): "this binary file is Parquet. Save the table as CSV.",
    (b"#NEXUS", b"#nexus"): "this NEXUS file holds trees or data. Give the log of the parameters.",
}
_JSON = re.compile(r'\s*(?:\{\s*"|\[\s*[\[{])')


def read_file(source: str, options: Options, *, is_alone: bool) -> Content:
    try:
        with open(source, "rb") as file:
            start = file.peek(len(hdf5.MAGIC))
            if start.startswith(hdf5.MAGIC):
                return _read_hdf5(source, options)
            if start.startswith(numpy.NPY_MAGIC):
                return numpy.read_npy(source, options, is_alone=is_alone)
            if start.startswith(numpy.ZIP_MAGIC):
                return numpy.read_npz(source, options)
            for magic, cause in _UNREADABLE.items():
                if start.startswith(magic):
                    raise refusal(source, cause)
            return _read_text(source, file, options)
    except IsADirectoryError as error:
        if any(Path(source, name).exists() for name in numpy.ZARR_FILES):
            raise refusal(source, numpy.ZARR) from error
        raise refusal(source, "this is a directory. Name the files in it.") from error
    except OSError as error:
        raise refusal(
            source, f"cannot be read ({error.strerror or error}). Check the path."
        ) from error


def _read_text(source: str, file: io.BufferedReader, options: Options) -> Content:
    remarks: list[str] = []
    content = load_content(source, file, options.memory, remarks)
    if _JSON.match(content):
        return bilby.read_json(source, content, options.memory)
    text = split_lines(source, content, options.memory, remarks)
    del content  # or the whole text would be held twice
    if index := coda.parse_index(text):
        return index
    dialect = find_dialect(text, options)
    if stan.is_stan(text, dialect):
        return stan.read_stan(text, dialect, options.memory)
    sheet = parse_sheet(text, dialect, options.memory)
    if sheet.numbers.size and coda.is_chain(sheet):
        return sheet
    return read_text_table(sheet, text, dialect, options.memory)


def _read_hdf5(source: str, options: Options) -> Reading:
    with hdf5.open_hdf5(source) as file:
        groups, datasets = hdf5.members(source, file)
        wanted = (options.group or "").strip("/")
        if not wanted and bilby.is_result(datasets):
            return bilby.read_hdf5(source, file, options.memory)
        if not wanted and ptmcmc.is_core(datasets):
            return ptmcmc.read_core(source, file, options.memory)
        if not wanted and "posterior" not in groups and turing.is_turing(file):
            return turing.read_turing(source, file, options)
        if (wanted or "posterior") not in groups:
            groups = hdf5.all_groups(file)
        runs = [name for name, x in groups.items() if emcee.is_emcee(x) or turing.is_turing(x)]
        name = wanted or ("posterior" if "posterior" in groups else None)
        if name is None and len(runs) == 1:
            name = runs[0]
        if name is None and {"chain", "draw"} <= datasets.keys():
            return netcdf.read_netcdf(source, file, None, options.memory)
        if name not in groups:
            raise _no_such_group(source, name, runs, groups)
        if emcee.is_emcee(groups[name]):
            return emcee.read_emcee(source, groups[name], options.memory)
        if name in runs:
            return turing.read_turing(source, groups[name], options)
        # The draws of unconstrained_posterior come from the same steps as those of posterior.
        stats_name = name.replace("unconstrained_", "").replace("posterior", "sample_stats")
        stats = groups.get(stats_name) if name.endswith("posterior") else None
        return netcdf.read_netcdf(source, groups[name], stats, options.memory)


def _no_such_group(
    source: str, name: str | None, runs: list[str], groups: dict[str, Any]
) -> ReadError:
    choice = f"Choose among {listed(runs or list(groups))} with group= (--group)."
    if name is None and runs:
        return refusal(source, f"it holds several runs. {choice}")
    cause = f"it has no group {quoted(name or 'posterior')}"
    if runs or any("chain" in list(group) and "draw" in list(group) for group in groups.values()):
        return refusal(source, f"{cause}. {choice}")
    return refusal(
        source,
        f"{cause}, and this HDF5 file is not laid out as ArviZ, emcee, Turing, bilby or la_forge "
        "write theirs. Save its draws as .npz, shaped (chain, draw, ...).",
    )
