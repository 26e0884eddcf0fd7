"""`jaxdiag check`: summary, sampler warnings and verdict."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np

from jaxdiag._cli.arguments import TESTS
from jaxdiag._cli.console import Exit, progress, remark, with_flags
from jaxdiag._cli.formats import as_text, write_csv, write_json
from jaxdiag._cli.inputs import size_in_bytes
from jaxdiag._cli.sampler import SamplerFacts, sampler_facts
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.draws import Draws
from jaxdiag._summary import Summary
from jaxdiag._summary.compute import summary_and_verdict
from jaxdiag._summary.result import SHORT_CHAINS, summary_table
from jaxdiag._util.grid import Column, Table
from jaxdiag._util.words import wrapped
from jaxdiag._verdict.further import with_thresholds
from jaxdiag._verdict.result import ONE_CHAIN, Verdict, worst_first
from jaxdiag._verdict.status import Status
from jaxdiag.criteria import Thorough
from jaxdiag.criteria._modern import rhat_and_ess


def run(chains: Chains, options: Namespace) -> Exit:
    num_chains, num_draws, _ = chains.values.shape
    if num_chains == 1:
        remark(ONE_CHAIN)
        chains = replace(chains, remarks=(*chains.remarks, ONE_CHAIN))
    summary, verdict = _diagnose(chains, options)
    sampler = sampler_facts(chains)
    sampler = sampler._replace(warnings=[*map(with_flags, verdict._warnings()), *sampler.warnings])

    table = _table(summary, verdict)
    if options.format == "json":
        overall = {"converged": bool(verdict), "chains": num_chains, "draws": num_draws}
        uneven = {"chain_lengths": chains.num_draws, "khat": verdict.khat}
        overall |= {key: np.asarray(x).tolist() for key, x in uneven.items() if x is not None}
        if options.thorough or options.also or not verdict:
            lines = [*_findings(verdict), *sampler.warnings * (not verdict)]
            overall["findings"] = [" ".join(line.split()) for line in lines]
        if verdict._passes_later:
            given = 0 if chains.num_discarded is None else int(chains.num_discarded.max())
            overall["burn_in"] = verdict._burn_in.num_draws + given
        rows = (
            (name, {column.name: column.values[row] for column in table.columns})
            for row, name in enumerate(chains.names)
        )
        write_json(overall | sampler._asdict() | {"remarks": chains.remarks}, rows)
    elif options.format == "csv":
        write_csv(table)
        sys.stdout.flush()
        print(_conclusion(verdict, sampler), file=sys.stderr)
    else:
        print(as_text(table, worst_first(verdict)), _conclusion(verdict, sampler), sep="\n\n")
    return Exit.OK if verdict else Exit.NOT_CONVERGED


def _diagnose(chains: Chains, options: Namespace) -> tuple[Summary, Verdict]:
    further = Thorough.alpha if options.thorough else 0.01, chains.num_superchains
    limits = options.max_rhat, options.min_ess
    is_basic = options.thorough is False
    criterion = rhat_and_ess(*limits) if is_basic else with_thresholds(*limits, *further)
    for name in options.also:
        criterion &= TESTS[name]()
    with progress(options) as show:
        report = partial(show, size_in_bytes(chains))
        report(0, f"0 of {len(chains.names):,} variables")
        sample = Draws.of(chains, takes="weights")
        return summary_and_verdict(sample, criterion, options.allow_divergences, report)


def _table(summary: Summary, verdict: Verdict) -> Table:
    table, codes = summary_table(summary), np.asarray(verdict.status)
    words = np.array([status.name for status in Status], object)[codes]
    # Blank for a pass, so that trouble stands out.
    status = Column("status", words, lambda row: "" if codes[row] == Status.PASSED else words[row])
    notes = [SHORT_CHAINS] * (summary.rhat_nested is not None)
    return Table(table.heading, table.labels, [*table.columns, status], warnings=notes)


def _findings(verdict: Verdict) -> list[str]:
    """Paragraphs are wrapped anew, once they name flags in place of Python's arguments."""
    return [
        line if line.startswith(" ") else wrapped(with_flags(" ".join(line.split())))
        for line in verdict._findings()
    ]


def _conclusion(verdict: Verdict, sampler: SamplerFacts) -> str:
    findings = _findings(verdict)
    # The sampler's line joins the indented ones, before the advice.
    end = next((i for i, line in enumerate(findings) if not line.startswith(" ")), len(findings))
    findings[end:end] = sampler.in_brief()
    return "\n".join([verdict._headline(), *findings, *map(wrapped, sampler.warnings)])
