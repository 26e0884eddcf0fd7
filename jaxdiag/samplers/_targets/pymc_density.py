"""The log density of a PyMC model, its draws and its starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._targets.centring import Centring
from jaxdiag.samplers._targets.density import Draw, LogDensity
from jaxdiag.samplers._targets.effects import Placement, no_centring
from jaxdiag.samplers._targets.initial_values import SPREAD, as_value, given_values, no_prior_draws
from jaxdiag.samplers._targets.pymc_graphs import ModelGraphs, unconstrained
from jaxdiag.samplers._targets.pytensor_jax import NoJaxForm

# The inputs of the model's graphs.
Values = dict[Any, Any]


@dataclass(frozen=True)
class GraphDensity(LogDensity):
    """A position is a dict of the latent variables, on PyMC's unconstrained scales."""

    function: Any

    needs_float64: ClassVar[bool] = True
    has_own_starts: ClassVar[bool] = True

    @property
    def graphs(self) -> ModelGraphs:
        return self.function.graphs

    def logdensity(self, data: list[Any], position: PyTree, centring: Centring | None) -> Any:
        placement = Placement(position, centring)
        values, graphs = self._placed(self.named(data), placement), self.graphs
        names = [name for name in graphs.sites | graphs.potentials if name not in self.effects]
        return placement.logdensity + sum(map(jnp.sum, graphs.terms(values, names).values()))

    def draw(self, data: list[Any], position: PyTree, centring: Centring | None) -> Draw:
        placement = Placement(position, centring)
        values = self._placed(self.named(data), placement)
        sites = {name: values[name] for name in position} | self.graphs.derived(values)
        return jax.tree.map(jnp.asarray, sites), placement.priors()

    def non_centred(self, data: list[Any], position: PyTree) -> PyTree:
        placement = Placement(position, None)
        self._placed(self.named(data), placement)
        return placement.non_centred(position)

    def start(self, data: list[Any], key: Array, uniform: PyTree) -> PyTree:
        graphs, given = self.graphs, given_values(self.initial_values, uniform)
        chosen = [k for k, x in graphs.initvals.items() if not isinstance(x, str | None)]
        drawn = [k for k, x in graphs.initvals.items() if isinstance(x, str) and x == "prior"]
        drawn = list(uniform) if given is None else [x for x in drawn if x not in given]
        position = dict(uniform)

        def coordinate(name: str, values: Values) -> Array:
            own = jax.random.fold_in(key, list(uniform).index(name))
            if name in drawn:
                position[name] = self._unconstrained(name, self._drawn(name, values, own), values)
            elif given and name in given:
                value = as_value(name, given[name], values[name].shape)
                position[name] = self._if_inside(name, value, values) + SPREAD * uniform[name]
            elif name in chosen:
                value = graphs.initial_point(values, [name], own)[name]
                position[name] = self._unconstrained(name, value, values) + SPREAD * uniform[name]
            elif name not in self.effects:
                position[name] = self._support_point(name, values, own) + uniform[name]
            return position[name]

        placement = Placement(uniform, no_centring(uniform), [*drawn, *chosen, *(given or ())])
        self._placed(self._with_blanks(data), placement, coordinate)
        return placement.non_centred(position)

    def group_effects(self, data: list[Any], like: PyTree) -> tuple[str, ...]:
        return tuple(self.graphs.families)

    def layout(self, data: list[Any]) -> tuple[PyTree, frozenset[str]]:
        def position(data: list[Any]) -> PyTree:
            return graphs.unconstrained(self._with_blanks(data))

        graphs, dtype = self.graphs, jnp.result_type(float)
        shapes = jax.eval_shape(position, data)
        kinds = {name: getattr(x, "name", None) for name, x in graphs.transforms.items()}
        weights = frozenset(name for name in shapes if kinds[name] in ("simplex", "logodds"))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), shapes), weights

    def log_likelihood(self, data: list[Any], parameters: PyTree) -> Array | None:
        if not isinstance(parameters, dict) or not parameters.keys() >= self.graphs.latent.keys():
            return None
        return sum(map(jnp.sum, self.pointwise(data, parameters).values()), jnp.zeros(()))

    def pointwise(self, data: list[Any], parameters: PyTree) -> dict[str, Array]:
        """The log likelihood of each observation."""
        latent = {name: jnp.asarray(parameters[name], float) for name in self.graphs.latent}
        return self.graphs.likelihood(self.named(data) | latent)

    def advice(self, data: list[Any]) -> str:
        @jax.jit
        def has_density() -> dict[str, Array]:
            zeros = jax.tree.map(jnp.zeros_like, self.layout(data)[0])
            position = self.start(data, jax.random.key(0), zeros)
            values = self._placed(self.named(data), Placement(position, no_centring(position)))
            return {name: jnp.isfinite(x).all() for name, x in self.graphs.terms(values).items()}

        if advice := self.advice_on_initial_values(data):
            return advice
        suspects = [name for name, is_finite in has_density().items() if not is_finite]
        return (
            f"Look at the variables {suspects}. "
            * bool(suspects)
            + "Check the data for NaN, for indexes out of range and for values outside a "
            "distribution's support, and check each initval."
        )

    def named(self, data: list[Any]) -> Values:
        """The data and the observed values."""
        return self.arguments.restore(data)[1]

    def _placed(
        self,
        values: Values,
        placement: Placement,
        coordinate: Callable[[str, Values], Array] | None = None,
    ) -> Values:
        """`values` with those of each latent site, whose `coordinate` may follow its parents."""
        graphs = self.graphs
        for name in graphs.latent:
            value = coordinate(name, values) if coordinate else placement.position[name]
            if name in self.effects:
                family = graphs.families[name]
                found = graphs.effects(values, [(name, i) for i in range(len(family.parameters))])
                effect = family.effect(*(jnp.asarray(x, float) for x in found.values()))
                value = placement.value_of(name, effect, value)
            values[unconstrained(name)] = value
            values |= graphs.constrained(values, [name])
        return values

    def _with_blanks(self, data: list[Any]) -> Values:
        """With ones for the latent sites, of which some graphs need the shapes."""
        values = self.named(data)
        shapes = self.graphs.shapes(values, key=jax.random.key(0))
        return values | {name: jnp.ones(np.asarray(x).tolist()) for name, x in shapes.items()}

    def _unconstrained(self, name: str, value: Any, values: Values) -> Array:
        value = jnp.broadcast_to(jnp.asarray(value, float), values[name].shape)
        return self.graphs.unconstrained(values | {name: value}, [name])[name]

    def _if_inside(self, name: str, value: Array, values: Values) -> Array:
        """The unconstrained value, or NaN if it stands for another, as for a sum that is not 1."""
        found = self._unconstrained(name, value, values)
        again = self.graphs.constrained(values | {unconstrained(name): found}, [name])[name]
        return jnp.where(jnp.allclose(again, value, 1e-3, 1e-3), found, np.nan)

    def _support_point(self, name: str, values: Values, key: Array) -> Array | float:
        """Unconstrained, and 0 where there is none, as for an ordered vector with equal means."""
        graph = self.graphs.initial_point
        try:
            point = graph(values, [name], key)[name] if name in graph else np.nan
        except NoJaxForm:
            return 0.0
        return jnp.nan_to_num(self._unconstrained(name, point, values), posinf=0, neginf=0)

    def _drawn(self, name: str, values: Values, key: Array) -> Array:
        try:
            return self.graphs.prior(values, [name], key)[name]
        except NoJaxForm as error:
            raise no_prior_draws(name) from error
