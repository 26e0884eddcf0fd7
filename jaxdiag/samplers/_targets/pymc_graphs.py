"""A PyMC model without its data: what it was when it was read, and the graphs that follow."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxdiag._util.optional import require
from jaxdiag._util.words import quoted
from jaxdiag.samplers._targets.pymc_effects import Family, family_of
from jaxdiag.samplers._targets.pytensor_graphs import (
    content_of,
    is_generator,
    pytensor,
    roots_of,
    structure_of,
    substituted,
    without_compiler,
)
from jaxdiag.samplers._targets.pytensor_jax import Graph

_MOST_MODELS = 16


class ModelGraphs:
    """It equals that of any model of the same structure. Each `Graph` is made at its first use.

    A graph's inputs are the data and the constrained values of the sites, by name, and a latent
    site's unconstrained value as `unconstrained(name)`.

    Attributes:
        latent, observed, potentials, deterministics: PyTensor's variables by name, parents first.
        data: the shared variables whose values are operands.
        sizes: the values of those that hold one integer, which may set a shape.
    """

    def __init__(self, model: Any) -> None:
        def by_name(variables: list[Any]) -> dict[str, Any]:
            return {x.name: x for x in variables}

        self.latent, self.observed = by_name(model.free_RVs), by_name(model.observed_RVs)
        self.potentials = by_name(model.potentials)
        self.deterministics = by_name(model.deterministics)
        self.sites = self.latent | self.observed
        self.transforms = {name: model.rvs_to_transforms.get(x) for name, x in self.sites.items()}
        self.initvals = {k: model.rvs_to_initial_values.get(x) for k, x in self.latent.items()}
        self.values = {name: model.rvs_to_values[x].type() for name, x in self.sites.items()}
        self._require_continuous()

        outputs = [*(self.sites | self.potentials | self.deterministics).values()]
        outputs += [x for name in self.latent for x in self._as_transformed(name)]
        outputs += [x for x in self.initvals.values() if hasattr(x, "owner")]
        given = [model.rvs_to_values[x] for x in model.observed_RVs]
        self._find_data(roots_of([*outputs, *given, *model.data_vars]))
        self._structure = (
            *map(tuple, (self.latent, self.observed, self.potentials, self.deterministics)),
            tuple(self.data),
            tuple(map(type, self.transforms.values())),
            tuple(None if hasattr(x, "owner") else _content(x) for x in self.initvals.values()),
            tuple(map(content_of, self.sizes.values())),
            structure_of(outputs, [*self.data.values(), *self.sizes, *self.values.values()]),
        )
        self._hash = hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelGraphs) and self._structure == other._structure

    def snapshot(self, model: Any) -> dict[str, np.ndarray]:
        """Copies of the data and of the observed values that the model has now."""
        data = {name: np.array(x.get_value(borrow=True)) for name, x in self.data.items()}
        given = {name: model.rvs_to_values[x] for name, x in self.observed.items()}
        observed = self._graph(given, {}, rewrite=False)(data)
        return data | {name: np.array(x) for name, x in observed.items()}

    @functools.cached_property
    def shapes(self) -> Graph:
        """Of the sites' constrained values."""

        def shape_of(site: Any) -> Any:
            static = site.type.shape
            return tensor.as_tensor(site.shape if None in static else np.array(static, np.int64))

        tensor = pytensor("tensor")
        return self._graph({name: shape_of(x) for name, x in self.latent.items()}, {})

    @functools.cached_property
    def terms(self) -> Graph:
        """Each site's log density on the unconstrained scale, and each potential."""
        options = self._by_variable(self.values, self.transforms)
        replace = require("pymc.logprob.utils", "pymc").replace_rvs_by_values
        potentials = replace(list(self.potentials.values()), **options)
        terms = _log_densities(self.sites, options) | dict(
            zip(self.potentials, potentials, strict=True)
        )
        inputs = {unconstrained(k) if k in self.latent else k: x for k, x in self.values.items()}
        return self._graph(terms, inputs)

    @functools.cached_property
    def likelihood(self) -> Graph:
        """The pointwise log density of each observed site."""
        values = self.values | {name: x.type() for name, x in self.latent.items()}
        return self._graph(_log_densities(self.observed, self._by_variable(values, {})), values)

    @functools.cached_property
    def constrained(self) -> Graph:
        """Each latent site's value, from its unconstrained one and its parents."""
        return self._given_sites({name: self.backward(name) for name in self.latent})

    @functools.cached_property
    def unconstrained(self) -> Graph:
        """The inverse of `constrained`."""

        def forward(name: str, site: Any) -> Any:
            transform = self.transforms[name]
            return site if transform is None else transform.forward(site, *site.owner.inputs)

        return self._given_sites({name: forward(name, x) for name, x in self.latent.items()})

    @functools.cached_property
    def derived(self) -> Graph:
        return self._given_sites(self.deterministics)

    @functools.cached_property
    def families(self) -> dict[str, Family]:
        """Of the group effects."""
        latent = set(self.latent.values())
        found = {k: family_of(x, self.transforms[k], latent) for k, x in self.latent.items()}
        return {name: family for name, family in found.items() if family}

    @functools.cached_property
    def effects(self) -> Graph:
        """Their parameters, by site and index."""
        families = self.families.items()
        return self._given_sites(
            {(name, i): x for name, family in families for i, x in enumerate(family.parameters)}
        )

    @functools.cached_property
    def initial_point(self) -> Graph:
        """Each site's `initval` or else its support point, if it has one, given its parents."""
        points = {}
        for name, site in self.latent.items():
            if not isinstance(initval := self.initvals[name], str | None):
                points[name] = pytensor("tensor").as_tensor(initval)
            elif initval != "prior":
                try:
                    with without_compiler():
                        points[name] = _support_point(site)
                except NotImplementedError:
                    continue
        return self._given_sites(points)

    @functools.cached_property
    def prior(self) -> Graph:
        """A draw of each site, given its parents."""
        stand_ins = {x: x.type() for x in self.sites.values()}
        draws = {
            name: substituted([site], {k: x for k, x in stand_ins.items() if k is not site})[0]
            for name, site in self.latent.items()
        }
        return self._graph(draws, {name: stand_ins[x] for name, x in self.sites.items()})

    def backward(self, name: str, transform: Any = None) -> Any:
        """The site's constrained value, by its own transform or another."""
        transform, value = transform or self.transforms[name], self.values[name]
        inputs = self.latent[name].owner.inputs
        return value if transform is None else transform.backward(value, *inputs)

    def constant_sizes(self) -> dict[Any, Any]:
        return {x: x.type.make_constant(value) for x, value in self.sizes.items()}

    def _given_sites(self, outputs: Mapping[Any, Any]) -> Graph:
        values = {unconstrained(name): self.values[name] for name in self.latent}
        return self._graph(outputs, self.sites | values)

    def _graph(self, outputs: Mapping[Any, Any], inputs: Any, rewrite: bool = True) -> Graph:
        stand_ins = {x: x.type() for x in inputs.values()}
        results = substituted(list(outputs.values()), stand_ins | self.constant_sizes())
        inputs = self.data | {name: stand_ins[x] for name, x in inputs.items()}
        return Graph(inputs, dict(zip(outputs, results, strict=True)), rewrite)

    def _by_variable(self, values: dict[str, Any], transforms: dict[str, Any]) -> dict[str, Any]:
        return {
            "rvs_to_values": {x: values[name] for name, x in self.sites.items()},
            "rvs_to_transforms": {x: transforms.get(name) for name, x in self.sites.items()},
        }

    def _as_transformed(self, name: str) -> list[Any]:
        """A transform's bounds may be in a closure, so only its graph tells it from another."""
        return [] if self.transforms[name] is None else [self.backward(name)]

    def _find_data(self, roots: list[Any]) -> None:
        self.data: dict[str, Any] = {}
        self.sizes: dict[Any, np.ndarray] = {}
        for root in roots:
            if not hasattr(root, "get_value") or is_generator(root):
                continue
            value = root.get_value(borrow=True)
            if not isinstance(value, np.ndarray | np.generic):
                self.sizes[root] = value.copy()  # a sparse matrix cannot be an operand
            elif value.ndim == 0 and value.dtype.kind in "iu":
                self.sizes[root] = np.array(value)
            else:
                is_free = root.name and root.name not in self.data | self.sites
                self.data[root.name if is_free else f"shared variable {len(self.data)}"] = root

    def _require_continuous(self) -> None:
        for name, site in self.latent.items():
            if np.dtype(site.dtype).kind != "f":
                raise ValueError(
                    f"The latent variable {quoted(name)} is discrete, and NUTS needs a gradient. "
                    "Pass all its data as observed, or sum it out, as pm.Mixture does."
                )
        if not self.latent:
            raise ValueError("The model has no latent variable to sample. Add at least one.")


@dataclass(frozen=True)
class Labelled:
    """A model as the function of a target. Its labels do not change what it computes.

    Attributes:
        constants: the data that are not observed, with None for those that are operands.
    """

    structure: ModelGraphs
    coords: Mapping[str, Any] = field(compare=False)
    dims: Mapping[str, list[str | None]] = field(compare=False)
    constants: Mapping[str, Any] = field(compare=False)

    @property
    def graphs(self) -> ModelGraphs:
        """Those of the first model of this structure, so that they are rewritten only once."""
        return _first_of(self.structure)


def unconstrained(name: str) -> Hashable:
    return name, "unconstrained"


@functools.lru_cache(_MOST_MODELS)
def _first_of(graphs: ModelGraphs) -> ModelGraphs:
    return graphs


def _log_densities(sites: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    derive = require("pymc.logprob.basic", "pymc").transformed_conditional_logp
    with without_compiler():
        return dict(zip(sites, derive(list(sites.values()), **options), strict=True))


def _support_point(site: Any) -> Any:
    return require("pymc.distributions.distribution", "pymc").support_point(site)


def _content(initval: Any) -> Hashable:
    return initval if isinstance(initval, str | None) else content_of(np.asarray(initval))
