"""Results as text, on the host."""

from typing import Any

from jaxdiag._report.results import table
from jaxdiag._report.run import describe_run
from jaxdiag._report.verdict import describe_verdict
from jaxdiag._sampling.run import Run
from jaxdiag._verdict.result import Verdict

__all__ = ["describe", "table"]


def describe(result: Any) -> str:
    """What `print` shows for a `Run`, a `Verdict` or a `Summary`."""
    if isinstance(result, Run):
        return describe_run(result)
    if isinstance(result, Verdict):
        return describe_verdict(result)
    if result.num_draws.shape:
        return f"A batch of summaries, of shape {result.num_draws.shape}."
    return repr(table(result))
