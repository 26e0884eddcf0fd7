"""The log density sums up all variables, so it is the one sampler column that is judged."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._draws.draws import Draws
from jaxdiag._draws.sampler_columns import log_density_name
from jaxdiag._util.named import with_names
from jaxdiag._util.trees import holds_tracers
from jaxdiag._util.words import short_name
from jaxdiag._verdict.findings import misses_of
from jaxdiag._verdict.further import unnamed_tests
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.sampler import SamplerReport
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Rules


def judged_column(holder: Any) -> str | None:
    """Its key among the `stats` of a `Chains`. A run, and so its file, judges only draws."""
    is_judged = isinstance(holder, Chains) and not holder.is_from_run
    return log_density_name(holder.stats) if is_judged else None


def with_log_density(sample: Draws, column: str) -> Draws:
    """The draws of a `Chains`, and the log density as a second leaf."""
    leaves = [*sample.leaves, sample.holder.stats[column]]
    axes = [*sample.axes, (0, 1)]
    return replace(sample, leaves=leaves, axes=axes, treedef=jax.tree.structure([0, 0]), names=None)


def without_log_density(verdict: Verdict, sample: Draws, column: str) -> Verdict:
    """A verdict on both leaves as one on the variables, with the log density's failure in words."""

    def of_variables(tree: Any) -> Any:
        return tree[0] if isinstance(tree, list) else tree

    report = verdict.sampler
    if not holds_tracers(verdict) and (fault := _fault(verdict, sample.num_variables)):
        report = report or SamplerReport(0, None, None)
        fault = f"The log density, {short_name(column)}, {fault}."
        report = replace(report, faults=(*report.faults, fault), is_faulty=np.True_)
    values = {name: of_variables(x) for name, x in verdict.values.items()}
    named = with_names({"status": of_variables(verdict.status), "values": values}, sample.names)
    places = verdict.places and {name: of_variables(x) for name, x in verdict.places.items()}
    return replace(verdict, **named, places=places, sampler=report)


def _fault(verdict: Verdict, row: int) -> str:
    status = Status(int(verdict.status[1]))
    own = (name for name, rows in misses_of(verdict).items() if row in rows)
    names = [name for name in own if isinstance(verdict.values[name], list)]
    if status == Status.FAILED and names:
        rules = Rules.of(verdict.criterion)
        tests = unnamed_tests(rules)
        cited = dict.fromkeys(
            f"signs of {rules[x]._sign}"
            if x in tests
            else f"{x} = {float(verdict.values[x][1]):.4g}"
            for x in names
        )
        return f"has not converged: {', '.join(list(cited)[:3])}"
    words = {
        Status.NON_FINITE: "has NaN or infinite values",
        Status.COPIED: "has the same values in two chains",
        Status.UNDEFINED: "cannot be judged",
    }
    return words.get(status, "")
