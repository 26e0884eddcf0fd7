"""A PyMC model as a target."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._sampling.export import Extras, Wanted
from jaxdiag._sampling.run import Run
from jaxdiag._util.optional import require
from jaxdiag._util.trees import PyTree, in_numpy
from jaxdiag.samplers._targets.pymc_density import GraphDensity
from jaxdiag.samplers._targets.pymc_export import ModelOfRun, extras_of, has_density_of
from jaxdiag.samplers._targets.pymc_graphs import Labelled, ModelGraphs
from jaxdiag.samplers._targets.pymc_simulation import simulated
from jaxdiag.samplers._targets.pytensor_graphs import without_compiler


class PyMCDensity(GraphDensity):
    def model_of_run(self) -> ModelOfRun:
        return ModelOfRun(self.function, self.arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PyMCModel:
    """A model with the values of its data and of its observed variables, from `pymc_model`."""

    model: Labelled = field(metadata={"static": True})
    data: dict[str, Any]

    def _parts(self) -> tuple[Any, ...]:
        return PyMCDensity, self.model, (), dict(sorted(self.data.items()))

    def _extras(self, run: Run, wanted: Wanted) -> Extras | None:
        is_of_run = has_density_of(run, self.model, self.data)
        return extras_of(run, self.model, self.data, wanted) if is_of_run else None

    def _simulations(self, key: Array, num_fits: int) -> tuple[PyTree, list["PyMCModel"]]:
        """Draws from the prior, and for each a target whose data are drawn given it."""
        seed = np.asarray(jax.random.bits(key, (4,), np.uint32))
        parameters, observed = simulated(self.model.graphs, in_numpy(self.data), seed, num_fits)
        rows = ({name: x[fit, ...] for name, x in observed.items()} for fit in range(num_fits))
        return parameters, [PyMCModel(self.model, self.data | row) for row in rows]


def pymc_model(model: Any = None) -> PyMCModel:
    """A PyMC model, by default the one in context, as a target. Needs the extra `pymc`.

    The draws are then constrained, include the deterministics, and outside `jit` are float64. The
    target keeps the values that `pm.Data` and `observed` have now. They are operands: after
    `pm.set_data` with the same shapes, a new target compiles nothing.

    Raises:
        ValueError: if a latent variable is discrete. An operation without a JAX form is reported
            when the target is sampled.

    >>> import pymc as pm
    >>> with pm.Model():
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 5, 4])
    ...     target = jd.pymc_model()
    """
    pymc = require("pymc", "pymc")
    model = pymc.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pymc.Model):
        cause = "No model is in context" if model is None else f"model is a {type(model).__name__}"
        raise TypeError(f"{cause}. Pass a pm.Model, or call pymc_model() within `with model:`.")
    with without_compiler():
        graphs = ModelGraphs(model)
        data = graphs.snapshot(model)
    export = require("pymc.backends.arviz", "pymc")
    coords, dims = export.coords_and_dims_for_inferencedata(model)
    constants = {
        name: None if name in graphs.data else np.array(value)
        for name, value in export.find_constants(model).items()
    }
    return PyMCModel(Labelled(graphs, coords, dims, constants), data)
