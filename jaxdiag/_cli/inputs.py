"""From the files and options to the variables that are to be judged."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from jaxdiag._cli.console import progress, remark, with_flags
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.draws import Draws, cut_to_shortest
from jaxdiag._draws.sampler_columns import log_density_name
from jaxdiag._draws.selection import matching, select
from jaxdiag._verdict.log_density import judged_column
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._options import ChainAxis, Options
from jaxdiag.io._read import read_sources

_CHAIN_AXES: dict[str | None, ChainAxis] = {None: "auto", "0": 0, "1": 1, "none": None}


def load(options: Namespace) -> Chains:
    """The chosen variables. Remarks are held back until the input has proved usable."""
    chains = _read(options)
    arrays, names = _with_log_density(chains)
    if not chains.values.shape[1]:
        raise refusal(options.files[0], "it has no draws. Check that the sampler finished.")
    if not names:
        raise refusal(options.files[0], "it has only the sampler's columns. Give a file of draws.")
    if options.vars or len(arrays) > 1:
        chosen = matching(names, options.vars) if options.vars else np.arange(len(names))
        values = select(Draws.of(arrays, chain_axis=0), chosen)
        # The log density is a variable now, or was not chosen.
        stats = {key: x for key, x in chains.stats.items() if not log_density_name([key])}
        names = [names[index] for index in chosen]
        chains = replace(chains, values=values, names=names, stats=stats)
    if options.command == "classic" and chains.num_draws is not None:
        length = int(chains.num_draws.min())
        remarks = (*chains.remarks, cut_to_shortest("Each of these tests", length))
        values = select(Draws.of(chains.values, length, 0), np.arange(len(chains.names)))
        chains = replace(chains, values=values, num_draws=None, remarks=remarks)
    chains = replace(chains, remarks=tuple(map(with_flags, chains.remarks)))
    for sentence in chains.remarks:
        remark(sentence)
    return chains


def size_in_bytes(chains: Chains) -> int:
    return chains.values.size * chains.values.dtype.itemsize


def _read(options: Namespace) -> Chains:
    memory, chain_axis = MemoryBudget(options.max_memory), _CHAIN_AXES[options.chain_axis]
    settings = Options(memory, options.decimal, options.group, chain_axis, options.ragged)
    with progress(options) as show:

        def report(done: int, total: int) -> None:
            show(total, done / max(total, 1), f"{done / 1e6:,.0f} of {total / 1e6:,.0f} MB read")

        return read_sources(options.files, settings, options.burn_in, report)


def _with_log_density(chains: Chains) -> tuple[list[np.ndarray], list[str]]:
    """The arrays and names of what `check` judges."""
    if (name := judged_column(chains)) is None:
        return [chains.values], chains.names
    label = f"{name} (sampler)" if name in chains.names else name
    return [chains.values, chains.stats[name]], [*chains.names, label]
