"""What a run of `sample` tells of its warm-up."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdiag._sampling.run import Run
from jaxdiag._sampling.stop import Stop
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import plural, short_name, some_of
from jaxdiag.samplers._methods.hmc import HmcState, total_gradients


class WarmUpReport(NamedTuple):
    """A warm-up's steps per chain, its gradients over all chains, and whether it ended itself.

    Attributes:
        centring: for each recentred site, an array from 0, non-centred, to 1, centred.
        num_restarts: how often each chain was caught in a negligible mode, and started again.
    """

    num_steps: Array
    num_gradients: Array
    settled: Array
    centring: dict[str, Array] = None  # type: ignore[assignment]
    num_restarts: Array = None  # type: ignore[assignment]

    @classmethod
    def of(
        cls, state: HmcState, num_steps: Array, settled: Array, recentring: Any, num_restarts: Array
    ) -> "WarmUpReport":
        centring = {} if recentring is None else recentring.degrees
        return cls(num_steps, total_gradients(state.num_gradients), settled, centring, num_restarts)

    def _remarks(self, run: Run) -> Iterator[str]:
        """The paragraphs that it adds to the text of a single, concrete run."""
        steps, cost = plural(int(self.num_steps), "step"), int(to_host(run.num_gradients))
        method = "NUTS"
        if is_lockstep := run.method == "lockstep":
            cost, method = int(to_host(run.state.num_gradients).max()), "the lockstep sampler"
        if self.settled:
            gradients = plural(cost, "gradient") + " per chain" * is_lockstep
            yield f"The warm-up settled after {steps}. It all took {gradients}, with {method}."
        elif run.stop.item() != Stop.NON_FINITE:
            yield f"The warm-up did not settle in {steps} of {method}."
        if self.centring:
            yield f"It recentred {some_of(map(short_name, self.centring), len(self.centring))}."
        if (chains := np.flatnonzero(to_host(self.num_restarts))).size:
            which = f"Chain{'s' * (chains.size > 1)} {some_of(map(str, chains), chains.size)}"
            yield f"{which} got stuck in a place of negligible mass, and started again."
        if retries := int(run.params.num_retries):
            outcome = " That was no cure." * (run.stop.item() in (Stop.DIVERGENT, Stop.FUNNEL))
            times = {1: "once", 2: "twice"}.get(retries, f"{retries} times")
            yield f"Divergences or a funnel made it retry with a shorter step, {times}.{outcome}"
