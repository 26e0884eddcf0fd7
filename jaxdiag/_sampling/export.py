"""A run as an ArviZ object."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._draws.sampler_columns import ARVIZ_NAMES, with_tree_depth
from jaxdiag._sampling.reports import divergence_name
from jaxdiag._sampling.stop import Stop
from jaxdiag._util.labels import Labels
from jaxdiag._util.optional import require
from jaxdiag._util.trees import to_host
from jaxdiag._util.words import listed, quoted

_MODELS = "numpyro_model(model, *args) or pymc_model(model)"
_WITHOUT_DRAWS = "observed_data", "constant_data"


class Extras(NamedTuple):
    """What only the model and the sampler know.

    Attributes:
        groups: further groups of variables.
        plates: by group and variable, the plate of each axis, or None for an axis in no plate.
        coords: the model's own labels, by plate.
    """

    groups: Mapping[str, dict[str, Any]] = {}
    plates: Mapping[str, Mapping[str, list[str | None]]] = {}
    coords: Mapping[str, Any] = {}
    max_tree_depth: int | None = None


class Wanted(NamedTuple):
    """The groups that cost a pass over the draws, and so come only on request."""

    log_likelihood: bool
    posterior_predictive: bool


def of_model(
    run: Any, model: Any, log_likelihood: bool, posterior_predictive: bool = False
) -> Extras:
    if model is not None and not hasattr(model, "_extras"):
        raise TypeError(f"model is a {type(model).__name__}. Pass {_MODELS}.")
    known = run.metadata.model if model is None else model
    wanted = Wanted(log_likelihood, posterior_predictive)
    extras = None if known is None else known._extras(run, wanted)
    if extras is None and (any(wanted) or model is not None):
        group = "log likelihood" if log_likelihood else "posterior predictive"
        cause = (
            f"This run holds no NumPyro model or PyMC model, as after loading, so it has no {group}"
            if known is None
            else "The model does not give the log density at which the chains stopped"
        )
        raise ValueError(f"{cause}. Pass model={_MODELS}, as it was sampled.")
    return (extras or Extras())._replace(max_tree_depth=run.metadata.max_tree_depth)


def to_arviz(
    run: Any,
    extras: Extras,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
) -> Any:
    """The groups `posterior`, whose `attrs` describe the run, `sample_stats` and `extras`."""
    arviz, draws, stats = require("arviz", "arviz"), run.draws, run.stats
    names = Labels(draws, 2).stems
    if clashes := [name for name, uses in Counter([*names, "chain", "draw"]).items() if uses > 1]:
        raise ValueError(
            f"ArviZ cannot hold a variable named {clashes[0]!r}, which is also the name of a "
            "dimension or of another variable. Rename it in observe."
        )
    posterior = dict(zip(names, map(_storable, jax.tree.leaves(draws)), strict=True))
    groups = {"posterior": posterior, "sample_stats": _renamed(stats, extras.max_tree_depth)}
    groups |= {name: jax.tree.map(_storable, x) for name, x in extras.groups.items()}
    variables = [name for group in groups.values() for name in group]
    own = {name: [x] if isinstance(x, str) else list(x) for name, x in (dims or {}).items()}
    sites = [x for group in groups if group != "sample_stats" for x in groups[group]]
    new_names = _Names([*sites, *(x for x in stats if "/" in x), "chain", "draw"])
    own = {new_names.of_variable(name): list(map(new_names.of_dim, x)) for name, x in own.items()}
    if unknown := own.keys() - set(map(new_names.of_variable, variables)):
        raise ValueError(
            f"dims names {quoted(min(unknown))}, but the variables are {listed(names)}."
        )
    labels = {new_names.of_dim(name): x for name, x in {**extras.coords, **(coords or {})}.items()}

    datasets = {}
    for group, arrays in groups.items():
        shapes = {name: x.shape[2 * (group not in _WITHOUT_DRAWS) :] for name, x in arrays.items()}
        axes = _dims_of(group, shapes, extras.plates.get(group, {}), own, new_names)
        if arrays:
            arrays = {new_names.of_variable(name): x for name, x in arrays.items()}
            datasets[group] = _dataset(arviz, group, arrays, labels, axes)
    datasets["posterior"].attrs.update(_attributes(run))
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)


def _attributes(run: Any) -> dict[str, Any]:
    """Only types that NetCDF can store, which rules out booleans and None."""
    report = run._sampler_report()
    per_chain = {"num_divergent": report.num_divergent, "ebfmi": run.ebfmi}
    settings = {name: getattr(run.metadata, name, None) for name in ("method", "num_superchains")}
    return {
        "stop": Stop(int(run.stop)).name,
        "num_steps": int(run.num_steps),
        "thin": int(run.thin),
        **{name: x for name, x in settings.items() if x is not None},
        **({"faults": "\n".join(report.faults)} if report.faults else {}),
        **{name: to_host(x) for name, x in per_chain.items() if x is not None},
    }


class _Names:
    """Names for ArviZ. A slash, as of a NumPyro `scope`, would part groups, so it is a dot."""

    def __init__(self, variables: list[str]) -> None:
        self._taken = {name for name in variables if "/" not in name}
        self._variables = {x: self._new(x) for x in dict.fromkeys(variables) if "/" in x}
        self._plates: dict[tuple[str, int], str] = {}

    def of_variable(self, name: str) -> str:
        return self._variables.get(name, name)

    def of_plate(self, name: str, size: int) -> str:
        """Plates of one name and several sizes are several dimensions."""
        if (name, size) not in self._plates:
            self._plates[name, size] = self._new(name)
        return self._plates[name, size]

    @staticmethod
    def of_dim(name: Any) -> Any:
        return name.replace("/", ".") if isinstance(name, str) else name

    def _new(self, name: str) -> str:
        stem = self.of_dim(name)
        names = (stem, *(f"{stem}_{k}" for k in range(2, len(self._taken) + 2)))
        self._taken.add(new := next(x for x in names if x not in self._taken))
        return new


def _dims_of(
    group: str,
    shapes: dict[str, tuple[int, ...]],
    plates: Mapping[str, list[str | None]],
    own: dict[str, list[str]],
    new_names: _Names,
) -> dict[str, list[str]]:
    """The dimensions of a group's variables: the user's `own`, or else those of their plates."""
    dims: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    for site, shape in shapes.items():
        name = new_names.of_variable(site)
        if name in own:  # a log likelihood lacks the axes of an event
            dims[name] = own[name][: len(shape) if group == "log_likelihood" else None]
        elif site in plates and len(plates[site]) == len(shape):
            dims[name] = [
                f"{name}_dim_{axis}" if plate is None else new_names.of_plate(plate, size)
                for axis, (plate, size) in enumerate(zip(plates[site], shape, strict=True))
            ]
        axes = [x for x in dims.get(name, ()) if x not in ("chain", "draw")]
        for dim, size in zip(axes, shape, strict=False):
            if dim is not None and sizes.setdefault(dim, size) != size:  # ArviZ would pad with NaN
                raise ValueError(
                    f"The dimension {quoted(dim)} has {size:,} entries in {quoted(name)}, and "
                    f"{sizes[dim]:,} in another variable. Give it two names in dims."
                )
    return dims


def _dataset(arviz: Any, group: str, arrays: dict[str, Any], coords: Any, dims: Any) -> Any:
    with warnings.catch_warnings():
        # Many short chains are no sign of a wrong layout here.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**{group: arrays}, coords=coords, dims=dims)[group]
        options = {"sample_dims": ["chain", "draw"], "coords": coords, "dims": dims}
        return arviz.from_dict({group: arrays}, **options)[group].to_dataset()


def _renamed(stats: dict[str, Any], max_tree_depth: int | None) -> dict[str, np.ndarray]:
    columns = with_tree_depth({name: _storable(x) for name, x in stats.items()}, max_tree_depth)
    if name := divergence_name(columns):
        columns["diverging"] = columns.pop(name) > 0
    for name, wanted in (ARVIZ_NAMES | {"chain": "chain_", "draw": "draw_"}).items():
        if name in columns and wanted not in columns:
            columns[wanted] = columns.pop(name)
    if max_tree_depth and "tree_depth" in columns:
        columns.setdefault("reached_max_treedepth", columns["tree_depth"] >= max_tree_depth)
    return columns


def _storable(leaf: Any) -> np.ndarray:
    array = to_host(leaf)
    is_narrow_float = jax.dtypes.issubdtype(array.dtype, np.floating) and array.itemsize < 4
    return array.astype(np.float32 if is_narrow_float else array.dtype)
