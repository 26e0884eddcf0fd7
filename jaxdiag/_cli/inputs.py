"""From the files and options to the variables that are to be judged."""

import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np

from jaxdiag._cli.console import progress, remark, with_flags
from jaxdiag._core.chains import Chains
from jaxdiag._core.sample import Sample
from jaxdiag.io import ReadWarning, read
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import ChainAxis
from jaxdiag.io._sampler_columns import log_density_name
from jaxdiag.io._selection import matching, select

_CHAIN_AXES: dict[str | None, ChainAxis] = {None: "auto", "0": 0, "1": 1, "none": None}


def load(options: Namespace) -> Chains:
    """The chosen variables. Remarks are held back until the input has proved usable."""
    chains = _with_log_density(_read(options))
    if not chains.values.shape[1]:
        raise refusal(options.files[0], "it has no draws. Check that the sampler finished.")
    if not chains.names:
        raise refusal(options.files[0], "it has only the sampler's columns. Give a file of draws.")
    if options.vars:
        chosen = matching(chains.names, options.vars)
        names = [chains.names[index] for index in chosen]
        chains = replace(chains, values=select(Sample.of(chains), chosen), names=names)
    chains = replace(chains, remarks=tuple(map(with_flags, chains.remarks)))
    for sentence in chains.remarks:
        remark(sentence)
    return chains


def size_in_bytes(chains: Chains) -> int:
    return chains.values.size * chains.values.dtype.itemsize


def _read(options: Namespace) -> Chains:
    with progress(options) as show, warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadWarning)

        def report(done: int, total: int) -> None:
            show(total, done / max(total, 1), f"{done / 1e6:,.0f} of {total / 1e6:,.0f} MB read")

        return read(
            *options.files,
            burn_in=options.burn_in,
            max_memory=options.max_memory,
            decimal=options.decimal,
            group=options.group,
            chain_axis=_CHAIN_AXES[options.chain_axis],
            progress=report,
        )


def _with_log_density(chains: Chains) -> Chains:
    """The log density sums up all variables, so it is the one sampler column that is judged."""
    if (name := log_density_name(chains)) is None:
        return chains
    values = np.concatenate([chains.values, chains.stats[name][:, :, None]], axis=2)
    label = f"{name} (sampler)" if name in chains.names else name
    return replace(chains, values=values, names=[*chains.names, label])
