"""Recognise a file by its content and hand it to the reader of its format."""

from pathlib import Path

from jaxdiag._util.words import listed, quoted
from jaxdiag.io._formats import coda, emcee, hdf5, netcdf, numpy, repeats, stan
from jaxdiag.io._formats.tables import read_table
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import Options
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.dialect import find_dialect
from jaxdiag.io._text.load import Text, load_text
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
    (b'{"', b"{\n", b"{\r", b"[[", b"[{"): "this is JSON. Save the draws as CSV or .npz.",
    (b"PAR1",): "this binary file is Parquet. Save the table as CSV.",
    (b"#NEXUS", b"#nexus"): "this NEXUS file holds trees or data. Give the log of the parameters.",
}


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
            return _read_text(load_text(source, file, options.memory), options)
    except IsADirectoryError as error:
        if any(Path(source, name).exists() for name in numpy.ZARR_FILES):
            raise refusal(source, numpy.ZARR) from error
        raise refusal(source, "this is a directory. Name the files in it.") from error
    except OSError as error:
        raise refusal(
            source, f"cannot be read ({error.strerror or error}). Check the path."
        ) from error


def _read_text(text: Text, options: Options) -> Content:
    if index := coda.parse_index(text):
        return index
    dialect = find_dialect(text, options)
    if stan.is_stan(text, dialect):
        return stan.read_stan(text, dialect, options.memory)
    sheet = parse_sheet(text, dialect, options.memory)
    if sheet.numbers.size and coda.is_chain(sheet):
        return sheet
    repeats.name_columns(sheet, text, options.memory)
    return read_table(sheet, options.memory)


def _read_hdf5(source: str, options: Options) -> Reading:
    with hdf5.open_hdf5(source) as file:
        groups, datasets = hdf5.members(source, file)
        wanted = (options.group or "").strip("/")
        if (wanted or "posterior") not in groups:
            groups = hdf5.all_groups(file)
        runs = [name for name, group in groups.items() if emcee.is_emcee(group)]
        name = wanted or ("posterior" if "posterior" in groups else None)
        if name is None and len(runs) == 1:
            name = runs[0]
        if name is None and {"chain", "draw"} <= datasets.keys():
            return netcdf.read_netcdf(source, file, None, options.memory)
        if name not in groups:
            cause = f"it has no group {quoted(name or 'posterior')}"
            if name is None and runs:
                cause = "it holds several emcee runs"
            remedy = f"Choose among {listed(runs or list(groups))} with group= (--group)."
            raise refusal(
                source, f"{cause}. {remedy if groups else 'Give a file of ArviZ or emcee.'}"
            )
        if name in runs:
            return emcee.read_emcee(source, groups[name], options.memory)
        # The draws of unconstrained_posterior come from the same steps as those of posterior.
        stats_name = name.replace("unconstrained_", "").replace("posterior", "sample_stats")
        stats = groups.get(stats_name) if name.endswith("posterior") else None
        return netcdf.read_netcdf(source, groups[name], stats, options.memory)
