"""`jaxdiag classic`: the diagnostics of coda. They give no verdict."""

import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxdiag._cli.console import Exit, progress, remark
from jaxdiag._cli.formats import as_text, write_csv, write_json
from jaxdiag._cli.inputs import size_in_bytes
from jaxdiag._diagnostics.geweke import geweke
from jaxdiag._diagnostics.heidelberger_welch import heidelberger_welch
from jaxdiag._diagnostics.mpsrf import mpsrf
from jaxdiag._diagnostics.psrf import psrf
from jaxdiag._diagnostics.raftery_lewis import independent_draws_needed, raftery_lewis
from jaxdiag._draws.chains import Chains
from jaxdiag._table import table
from jaxdiag._util.grid import Column, Table
from jaxdiag._util.words import plural, significant

# The MPSRF holds all draws in memory, and its time is cubic in the number of variables.
_MOST_MPSRF_VARIABLES = 1000
_MOST_MPSRF_VALUES = 5 * 10**7
_NO_VERDICT = "Some of these tests fail by chance, so they give no verdict. Use 'jaxdiag check'."


def run(chains: Chains, options: Namespace) -> Exit:
    num_chains, num_draws, _ = chains.values.shape
    quantile = {"q": options.rl_quantile, "r": options.rl_accuracy, "s": options.rl_probability}
    remarks = list(_gaps(chains, independent_draws_needed(**quantile)))
    for sentence in remarks:
        remark(sentence)
    tests: dict[str, Any] = {
        "mpsrf": lambda draws: math.nan if _is_too_large(draws) else mpsrf(draws),
        "psrf": partial(psrf, confidence=options.confidence),
        "geweke": partial(geweke, first=options.geweke_first, last=options.geweke_last),
        "heidelberger_welch": partial(
            heidelberger_welch, eps=options.hw_eps, pvalue=options.hw_pvalue
        ),
        "raftery_lewis": partial(raftery_lewis, **quantile),
    }
    results = {}
    with progress(options) as show:
        for done, (name, test) in enumerate(tests.items()):
            show(size_in_bytes(chains), done / len(tests), name)
            results[name] = test(chains)
        show(size_in_bytes(chains), 1, "done")
    joint = float(results.pop("mpsrf"))

    if options.format == "json":
        overall = {"chains": num_chains, "draws": num_draws, "mpsrf": joint}
        write_json(overall | {"remarks": [*chains.remarks, *remarks]}, _entries(chains, results))
    elif options.format == "csv":
        write_csv(_one_table(chains, results, joint))
    else:
        print(*_sections(chains, results, joint), sep="\n\n")
    return Exit.OK


def _is_too_large(chains: Chains) -> bool:
    return len(chains.names) > _MOST_MPSRF_VARIABLES or chains.values.size > _MOST_MPSRF_VALUES


def _gaps(chains: Chains, draws_needed: int) -> Iterator[str]:
    """Why a result will be missing."""
    num_chains, num_draws, _ = chains.values.shape
    if chains.log_weights is not None:
        yield "These tests know no weights, and judge the draws as they were sampled."
    if num_chains == 1:
        yield "The PSRF and the MPSRF need two chains or more."
    elif _is_too_large(chains):
        yield (
            f"Skipped the MPSRF, which takes at most {_MOST_MPSRF_VARIABLES:,} variables and "
            f"{_MOST_MPSRF_VALUES:,} values. Choose fewer variables with --vars."
        )
    if num_draws < draws_needed:
        yield (
            f"Raftery-Lewis needs {draws_needed:,} draws per chain, and these have {num_draws:,}. "
            "Sample for longer, or raise --rl-accuracy."
        )


def _entries(chains: Chains, results: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    def of_variable(result: Any, index: int) -> Any:
        if not hasattr(result, "_asdict"):
            return result[..., index]
        return {field: values[..., index] for field, values in result._asdict().items()}

    for index, name in enumerate(chains.names):
        yield name, {test: of_variable(result, index) for test, result in results.items()}


def _one_table(chains: Chains, results: dict[str, Any], joint: float) -> Table:
    """A row for each chain and variable. What belongs to all chains is repeated."""
    num_chains, _, num_variables = chains.values.shape
    fields: dict[str, Any] = {"chain": np.arange(num_chains)[:, None], "mpsrf": joint}
    for test, result in results.items():
        parts = result._asdict() if hasattr(result, "_asdict") else None
        fields |= {f"{test}_{field}": x for field, x in parts.items()} if parts else {test: result}
    columns = [
        Column(name, np.broadcast_to(values, (num_chains, num_variables)).ravel(), str)
        for name, values in fields.items()
    ]
    return Table("", chains.names * num_chains, columns)


def _sections(chains: Chains, results: dict[str, Any], joint: float) -> Iterator[str]:
    def section(own: Table, badness: Any) -> str:
        return as_text(own, np.argsort(-np.ravel(badness), kind="stable"))

    factors, z, welch, raftery = results.values()
    nouns = ("chain", "draw", "variable")
    yield " x ".join(map(plural, chains.values.shape, nouns))
    if chains.values.shape[0] > 1:
        yield section(table(factors), factors.upper)
        yield f"Multivariate PSRF: {'skipped' if _is_too_large(chains) else significant(joint, 4)}"
    chain, score = (scores := table(z, per_chain=True)).columns
    title = "Geweke: early mean against late mean"
    yield section(Table(title, scores.labels, [chain, score._replace(name="z")]), np.abs(z))
    yield section(table(welch), welch.start - welch.pvalue)
    if not np.isnan(raftery.total).all():
        yield section(table(raftery), raftery.total)
    yield _NO_VERDICT
