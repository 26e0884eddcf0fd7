"""A PyMC model run forwards, by PyMC's own samplers, since JAX lacks many of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag.samplers._targets.pymc_graphs import ModelGraphs
from jaxdiag.samplers._targets.pytensor_graphs import (
    is_generator,
    nodes_of,
    pytensor,
    roots_of,
    sources_of,
    structure_of,
    substituted,
    without_compiler,
)
from jaxdiag.samplers._targets.simulation import (
    CannotSimulate,
    cannot_simulate,
    no_observed_site,
    require_same_shape,
    require_sensible,
)

Arrays = dict[str, np.ndarray]


def simulated(
    graphs: ModelGraphs, data: Mapping[str, Any], seed: Any, count: int
) -> tuple[Arrays, Arrays]:
    """So many draws of the latent sites from their prior, and of the observed ones given those."""
    _require_generative(graphs)
    seeds = np.random.SeedSequence(seed).generate_state(8).reshape(2, 4).tolist()
    with without_compiler(), np.errstate(all="ignore"):
        prior = _sampler(graphs, graphs.latent, {}, data, seeds[0])
        parameters = _stacked([prior({}) for _ in range(count)])
        predict, rows = _sampler(graphs, graphs.observed, graphs.latent, data, seeds[1]), []
        for fit in range(count):
            try:
                rows.append(predict({name: x[fit] for name, x in parameters.items()}))
            except CannotSimulate:
                raise
            except (ValueError, OverflowError):  # NumPy refuses a rate that is too large
                rows.append({name: _absurd_like(data[name]) for name in graphs.observed})
            for name, x in rows[-1].items():
                require_same_shape(name, x.shape, np.shape(data[name]))
    observed = _stacked(rows)
    require_sensible(parameters, observed)
    return parameters, observed


def predicted(graphs: ModelGraphs, data: Mapping[str, Any], seed: Any, draws: Arrays) -> Arrays:
    """The observed sites, for each of the `(chain, draw, ...)` draws of the latent ones."""
    shape = next(iter(draws.values())).shape[:2]
    with without_compiler():
        predict = _sampler(graphs, graphs.observed, graphs.latent, data, seed)
        rows = [predict({name: x[i] for name, x in draws.items()}) for i in np.ndindex(shape)]
    return {name: x.reshape(*shape, *x.shape[1:]) for name, x in _stacked(rows).items()}


def _sampler(
    graphs: ModelGraphs, sites: Any, given: Any, data: Mapping[str, Any], seed: Any
) -> Callable[[Arrays], Arrays]:
    """Each call draws the `sites` anew, from values for the `given` ones."""
    inputs = {x: x.type() for x in given.values()}
    shared = require("pytensor", "pymc").shared
    fixed = {
        x: shared(np.asarray(data[name], x.dtype), shape=x.type.shape)
        for name, x in graphs.data.items()
    }
    # Copies, so that the model's own generators stay as they are.
    generators = {
        x: shared(np.random.default_rng(0))
        for x in roots_of(list(sites.values()))
        if is_generator(x)
    }
    outputs = substituted(
        list(sites.values()), inputs | fixed | generators | graphs.constant_sizes()
    )
    function = require("pymc.pytensorf", "pymc").compile(
        list(inputs.values()),
        outputs,
        random_seed=seed,
        mode=pytensor("compile.mode").FAST_COMPILE.including("stabilize"),
        on_unused_input="ignore",
    )

    def draw(values: Arrays) -> Arrays:
        try:
            results = function(*(np.asarray(values[name], x.dtype) for name, x in given.items()))
        except NotImplementedError:
            *earlier, last = sites
            if earlier:  # one of those raises first, if it is to blame
                _sampler(graphs, {name: sites[name] for name in earlier}, given, data, seed)(values)
            raise cannot_simulate(last, "has a distribution without a sampler") from None
        return dict(zip(sites, map(np.array, results), strict=True))

    return draw


def _stacked(rows: list[Arrays]) -> Arrays:
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _absurd_like(observed: np.ndarray) -> np.ndarray:
    is_float = observed.dtype.kind == "f"
    return np.full_like(observed, np.nan if is_float else np.iinfo(observed.dtype).min)


def _require_generative(graphs: ModelGraphs) -> None:
    """Running the model forwards has to draw from the density that is sampled."""
    if not graphs.observed:
        raise no_observed_site()
    for name in graphs.potentials:
        raise cannot_simulate(name, "is a Potential, which changes the density but draws nothing")
    sites, observed = set(graphs.sites.values()), set(graphs.observed.values())
    for name, site in graphs.sites.items():
        for node in nodes_of([site], sites - {site}):
            if type(node.op).__name__ == "MinibatchRandomVariable":
                raise cannot_simulate(name, "is scaled by total_size")
            if type(node.op).__name__ in ("FlatRV", "HalfFlatRV", "ICARRV"):
                raise cannot_simulate(name, "has a flat or improper prior")
    for name, site in graphs.latent.items():
        if sources_of(site.owner.inputs, observed) or observed & set(site.owner.outputs):
            raise cannot_simulate(name, "is latent, but depends on observed values")
        if not _has_default_transform(graphs, name):
            raise cannot_simulate(name, "has a transform of its own, which its draws would ignore")


def _has_default_transform(graphs: ModelGraphs, name: str) -> bool:
    site, own = graphs.latent[name], graphs.transforms[name]
    default_of = require("pymc.distributions.transforms", "pymc")._default_transform
    if own is None or (default := default_of(site.owner.op, site)) is None:
        return own is None
    if type(own) is not type(default):
        return False
    inputs = [graphs.values[name], *(x for x in site.owner.inputs if not hasattr(x, "data"))]
    first, second = ([graphs.backward(name, x)] for x in (own, default))
    return structure_of(first, inputs) == structure_of(second, inputs)
