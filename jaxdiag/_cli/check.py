"""`jaxdiag check`: summary, sampler warnings and verdict."""

import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from jaxdiag._cli.console import Exit, progress, remark
from jaxdiag._cli.formats import as_text, write_csv, write_json
from jaxdiag._cli.inputs import size_in_bytes
from jaxdiag._cli.parallel import measure_in_parallel
from jaxdiag._cli.sampler import SamplerReport, sampler_report
from jaxdiag._core.chains import Chains
from jaxdiag._core.sample import Sample
from jaxdiag._report.grid import Column, Table
from jaxdiag._report.summary import summary_table
from jaxdiag._report.verdict import describe_verdict, wrapped
from jaxdiag._summary import Summary, read_summary, summary_and_verdict
from jaxdiag._verdict.result import Status, Verdict
from jaxdiag.plots._subject import rhat_and_ess, worst_first

_ONE_CHAIN = "One chain is compared only with itself, so a missed mode cannot show. Run several."
_DIVERGENT = "Divergences fail the check. To accept them, pass --allow-divergences."


def run(chains: Chains, options: Namespace) -> Exit:
    num_chains, num_draws, _ = chains.values.shape
    if num_chains == 1:
        remark(_ONE_CHAIN)
        chains = replace(chains, remarks=(*chains.remarks, _ONE_CHAIN))
    with ThreadPoolExecutor(1) as pool:  # E-BFMI compiles while the rest is traced
        pending = pool.submit(sampler_report, chains)
        summary, verdict = _diagnose(chains, options)
        sampler = pending.result()
    if sampler.divergences and not options.allow_divergences:
        verdict = replace(verdict, converged=np.False_)  # type: ignore[arg-type]
        sampler = sampler._replace(warnings=[*sampler.warnings, _DIVERGENT])

    table = _table(summary, verdict)
    if options.format == "json":
        overall = {"converged": bool(verdict), "chains": num_chains, "draws": num_draws}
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


def rehearse(num_chains: int, num_draws: int) -> None:
    """Compile the program that `run` needs for chains of this size."""
    blank = Sample.of(np.zeros((num_chains, num_draws, 1)), chain_axis=0)
    read_summary(blank, partial(measure_in_parallel, report=lambda _: None))


def _diagnose(chains: Chains, options: Namespace) -> tuple[Summary, Verdict]:
    criterion, total = rhat_and_ess(options.max_rhat, options.min_ess), len(chains.names)
    with progress(options) as show:

        def report(done: int) -> None:
            show(size_in_bytes(chains), done / total, f"{done:,} of {total:,} variables")

        report(0)
        measure = partial(measure_in_parallel, report=report)
        return summary_and_verdict(Sample.of(chains), criterion, measure)


def _table(summary: Summary, verdict: Verdict) -> Table:
    table, codes = summary_table(summary), np.asarray(verdict.status)
    words = np.array([status.name for status in Status], object)[codes]
    # Blank for a pass, so that trouble stands out.
    status = Column("status", words, lambda row: "" if codes[row] == Status.PASSED else words[row])
    return Table(table.heading, table.labels, [*table.columns, status])


def _conclusion(verdict: Verdict, sampler: SamplerReport) -> str:
    lines = describe_verdict(verdict).splitlines()
    end_of_findings = 1 + next(
        (index for index, line in enumerate(lines[1:]) if not line.startswith(" ")), len(lines)
    )
    lines[end_of_findings:end_of_findings] = sampler.in_brief()
    return "\n".join([*lines, *map(wrapped, sampler.warnings)])
