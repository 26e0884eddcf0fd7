"""Recognise a file by its content and hand it to the reader of its format."""

from jaxdiag._util.words import listed, quoted
from jaxdiag.io import _coda, _emcee, _hdf5, _long, _netcdf, _numpy, _stan, _wide
from jaxdiag.io._bookkeeping import find_bookkeeping
from jaxdiag.io._draws import Draws
from jaxdiag.io._layout import find_layout
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import Options
from jaxdiag.io._table import Table, parse_table
from jaxdiag.io._text import Text, load_text

# A CODA index, and the table of a CODA chain file, mean something only together.
Content = Draws | _coda.Index | Table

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
            start = file.peek(len(_hdf5.MAGIC))
            if start.startswith(_hdf5.MAGIC):
                return _read_hdf5(source, options)
            if start.startswith(_numpy.NPY_MAGIC):
                return _numpy.read_npy(source, options, is_alone=is_alone)
            if start.startswith(_numpy.ZIP_MAGIC):
                return _numpy.read_npz(source, options)
            for magic, cause in _UNREADABLE.items():
                if start.startswith(magic):
                    raise refusal(source, cause)
            return _read_text(load_text(source, file, options.memory), options)
    except IsADirectoryError as error:
        raise refusal(source, "this is a directory. Name the files in it.") from error
    except OSError as error:
        raise refusal(
            source, f"cannot be read ({error.strerror or error}). Check the path."
        ) from error


def _read_text(text: Text, options: Options) -> Content:
    if index := _coda.parse_index(text):
        return index
    layout = find_layout(text, options)
    if _stan.is_stan(text, layout):
        return _stan.read_stan(text, layout, options.memory)
    table = parse_table(text, layout, options.memory)
    if not table.numbers.size or len(table.labels) == len(table.names):
        raise refusal(
            text.source, "it holds no draws: no row has numbers. Give a sampler's output."
        )
    if _coda.is_chain(table):
        return table
    bookkeeping = find_bookkeeping(table)
    if name_and_value := _long.find_name_and_value(table):
        return _long.read_long(table, bookkeeping, *name_and_value)
    return _wide.read_wide(table, bookkeeping)


def _read_hdf5(source: str, options: Options) -> Draws:
    with _hdf5.open_hdf5(source) as file:
        groups, datasets = _hdf5.members(source, file)
        runs = [name for name, group in groups.items() if _emcee.is_emcee(group)]
        name = options.group or ("posterior" if "posterior" in groups else None)
        if name is None and len(runs) == 1:
            name = runs[0]
        if name is None and {"chain", "draw"} <= datasets.keys():
            return _netcdf.read_netcdf(source, file, None, options.memory)
        if name not in groups:
            cause = f"it has no group {quoted(name or 'posterior')}"
            if name is None and runs:
                cause = "it holds several emcee runs"
            remedy = f"Choose among {listed(list(groups))} with group= (--group)."
            raise refusal(
                source, f"{cause}. {remedy if groups else 'Give a file of ArviZ or emcee.'}"
            )
        if name in runs:
            return _emcee.read_emcee(source, groups[name], options.memory)
        stats = (
            groups.get(name.replace("posterior", "sample_stats"))
            if name.endswith("posterior")
            else None
        )
        return _netcdf.read_netcdf(source, groups[name], stats, options.memory)
