"""A user's log density as it is at the time of a call, and positions as vectors."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType

from jaxdiag._draws.selection import picked
from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._ops import xp
from jaxdiag._util.programs import matmul_precision, run_compiled
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree, as_matrix
from jaxdiag._util.words import listed
from jaxdiag.samplers._targets.arguments import Arguments, ModelData, with_data
from jaxdiag.samplers._targets.centring import Centring, Priors

T = TypeVar("T")
Draw = tuple[PyTree, Priors | None]


class Point(NamedTuple):
    """Each chain's unconstrained position, with the log density and its gradient there.

    Position and gradient are vectors while we work on them, and trees like the user's in a state.
    """

    position: PyTree
    logdensity: Array
    gradient: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedPartial:
    """A traced function with its first argument. Even the scalars in that are not compiled in."""

    function: Traced
    data: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], data: list[Any], *like: Any) -> "TracedPartial":
        return cls(traced(function, list(data), *like), list(data))

    def __call__(self, *args: Any) -> Any:
        return self.function(self.data, *args)


@dataclass(frozen=True)
class LogDensity:
    """A log density without its data.

    Attributes:
        effects: the sites that are read by a `Centring`.
        initial_values, forward_mode, variables: the options of `sample`.
        needs_float64: whether it is written for 64 bits, and gets them wherever that is possible.
        has_own_starts: whether it has a `start` even without `initial_values`.
    """

    function: Callable[..., Any]
    arguments: Arguments
    effects: tuple[str, ...] = ()
    initial_values: Any = None
    forward_mode: bool = False
    variables: tuple[str, ...] | None = None

    needs_float64: ClassVar[bool] = False
    has_own_starts: ClassVar[bool] = False

    @classmethod
    def apply(
        cls,
        action: Callable[["LogDensity", ModelData], T],
        cast: Callable[[Any], Any],
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> T:
        """Call `action` with the target and its data, as `with_data` does."""
        kwargs = kwargs or {}
        if isinstance(function, functools.partial):  # as jax.tree_util.Partial is
            args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
            function = function.func
        return with_data(
            lambda arguments, data: action(cls(function, arguments), data),
            function,
            args,
            kwargs,
            cast,
        )

    def posterior(self, data: list[Any], like: PyTree) -> "Posterior":
        """As it is now, for positions such as `like`."""

        def logdensity(data: list[Any], position: PyTree, centring: Centring | None) -> Array:
            return _one_number(self.logdensity(data, position, centring))

        def draw(data: list[Any], position: PyTree, centring: Centring | None) -> Draw:
            values, priors = self.draw(data, position, centring)
            return picked(values, self.variables), priors

        leaves, structure = jax.tree.flatten(like)
        vector = jax.ShapeDtypeStruct((sum(x.size for x in leaves),), jnp.result_type(float))
        centring = Centring(vector, vector) if self.effects else None  # type: ignore[arg-type]
        density = _with_gradient(logdensity, self.forward_mode)
        functions = [TracedPartial.of(x, data, like, centring) for x in (density, draw)]
        start = None
        if self.has_own_starts or self.initial_values is not None:
            start = TracedPartial.of(self.start, data, jax.eval_shape(_some_key), like)
        static = (structure, *leaves), self.effects, self.initial_values is not None
        return Posterior(functions[0], functions[1], start, *static)

    def logdensity(self, data: list[Any], position: PyTree, centring: Centring | None) -> Any:
        args, kwargs = self.arguments.restore(data)
        return self.function(*args, position, **kwargs)

    def draw(self, data: list[Any], position: PyTree, centring: Centring | None) -> Draw:
        """What is stored of one unconstrained position, and the priors of its effects."""
        return position, None

    def non_centred(self, data: list[Any], position: PyTree) -> PyTree:
        """A position of the target as it is written, with its effects' standard values."""
        return position

    def start(self, data: list[Any], key: Array, uniform: PyTree) -> PyTree:
        """A non-centred position for a chain to start at, given one that is drawn from U(-2, 2)."""
        return uniform

    def group_effects(self, data: list[Any], like: PyTree) -> tuple[str, ...]:
        """The sites that can be recentred, and whose scales depend on other sites."""
        return ()

    def layout(self, data: list[Any]) -> tuple[PyTree | None, frozenset[str]]:
        """The shapes of one position if the target knows them, and the sites that are weights."""
        if self.initial_values is not None:
            raise TypeError(
                "initial_values is for a numpyro_model or a pymc_model. For a log density, pass "
                "initial_positions, with chains first."
            )
        return None, frozenset()

    def log_likelihood(self, data: list[Any], parameters: PyTree) -> Array | None:
        """At one draw. A bare log density cannot tell it from the prior, and gives their sum."""
        return _one_number(self.logdensity(data, parameters, None))

    def model_of_run(self) -> Any:
        """What a run keeps for `to_arviz` and for its advice."""

    def advice(self, data: list[Any]) -> str:
        """What to do if no start is finite."""
        return (
            "Start inside the support, sample constrained parameters on an unconstrained scale, "
            "and check the data for NaN."
        )

    def advice_on_initial_values(self, data: list[Any]) -> str:
        """Empty unless some of them are to blame."""
        if not isinstance(self.initial_values, Mapping):
            return ""
        zeros = jax.tree.map(jnp.zeros_like, self.layout(data)[0])
        as_written = replace(self, effects=())
        start = jax.jit(lambda: as_written.start(data, _some_key(), zeros))()
        sites = [name for name in self.initial_values if not np.isfinite(start[name]).all()]
        return bool(sites) * (
            f"initial_values for {listed(sites)} must be constrained values inside the support, "
            "and off its boundary."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Posterior:
    """Functions of one position and its centring. Equal computations share their programs.

    Attributes:
        density: gives the log density and its gradient.
        draw: gives what is stored, and the priors of the `effects`.
        start: that of the `LogDensity`, or None if chains start in U(-2, 2).
    """

    density: TracedPartial
    draw: TracedPartial
    start: TracedPartial | None
    shapes: tuple[Any, ...] = field(metadata={"static": True})
    effects: tuple[str, ...] = field(metadata={"static": True})
    has_initial_values: bool = field(metadata={"static": True})

    @property
    def like(self) -> PyTree:
        """The shapes and types of a position."""
        return jax.tree.unflatten(self.shapes[0], self.shapes[1:])

    @property
    def size(self) -> int:
        return sum(x.size for x in self.shapes[1:])

    def with_data(self, data: list[Any]) -> "Posterior":
        """The same computation on other data of the same shapes."""

        def is_partial(node: Any) -> bool:
            return isinstance(node, TracedPartial)

        return jax.tree.map(lambda x: replace(x, data=list(data)), self, is_leaf=is_partial)

    def whole(self) -> Traced:
        """Both functions with their data, for a fingerprint."""
        like = self.like, jax.eval_shape(self.non_centred)
        return traced(lambda *own: (self.density(*own), self.draw(*own)), *like)

    def non_centred(self, *leading: int) -> Centring | None:
        """The centring with which chains start."""
        zeros = xp.zeros((*leading, self.size), jnp.result_type(float))
        return Centring(zeros, zeros) if self.effects else None


def parts_of(target: Any) -> tuple[type[LogDensity], Any, tuple[Any, ...], Mapping[str, Any]]:
    """Its kind of density, and the function, args and kwargs for that kind's `apply`."""
    if hasattr(target, "_parts"):
        return target._parts()
    if isinstance(target, functools.partial):
        return LogDensity, target.func, target.args, target.keywords
    if not callable(target):
        raise TypeError(
            f"The target is a {type(target).__name__}. Pass a function that gives the log density "
            "of a position, numpyro_model(model, *args, **kwargs), or pymc_model(model)."
        )
    return LogDensity, target, (), {}


def traced(function: Callable[..., Any], *like: Any) -> Traced:
    """`Traced.of` for code that will run inside `with_auto_axes`."""

    def plain(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    mesh = jax.sharding.get_abstract_mesh()
    as_auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(as_auto), jax.default_matmul_precision(matmul_precision()):
        return Traced.of(function, *jax.tree.map(plain, like))


def one_chain(chains: PyTree) -> PyTree:
    """The shapes and types of the first of `chains`."""
    types = jax.tree.map(jax.typeof, chains)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), types)


def has_logdensity(density: Any, stored: Array, *positions: PyTree) -> Array:
    """Whether some chain's log density is as `stored`. Another program may round it differently."""
    return run_compiled(with_auto_axes, (_has_logdensity,), density, stored, *positions)


def _has_logdensity(density: TracedPartial, stored: Array, *positions: PyTree) -> Array:
    now = jax.vmap(lambda *own: density(*own)[0])(*positions)
    return jnp.isclose(now, stored, rtol=1e-5, atol=1e-2, equal_nan=True).any()


def as_vectors(chains: PyTree) -> Array:
    """`(chain, coordinate)`, in JAX's widest float."""
    return as_matrix(chains, 1, jnp.result_type(float), xp)


def as_vector(position: PyTree) -> Array:
    return as_matrix(position, 0, jnp.result_type(float), xp)[0]


def as_tree(vectors: Array, like: PyTree) -> PyTree:
    """The inverse of both, for vectors with any leading axes. `like` is one position."""
    leaves, structure = jax.tree.flatten(like)
    parts = xp.split(vectors, np.cumsum([math.prod(x.shape) for x in leaves[:-1]], dtype=int), -1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        structure,
        (x.reshape((*x.shape[:-1], *own.shape)).astype(own.dtype) for x, own in pairs),
    )


def _some_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def start_key(key: Array) -> Array:
    """A key of the kind for which `Posterior.start` is traced, from a key of any kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def _with_gradient(logdensity: Callable[..., Array], forward_mode: bool) -> Callable[..., Any]:
    """The value, and the gradient by the second argument."""

    def forward(*args: Any) -> tuple[Array, PyTree]:
        gradient, value = jax.jacfwd(lambda *own: (logdensity(*own),) * 2, 1, has_aux=True)(*args)
        return value, jax.tree.map(lambda x, like: x.astype(like.dtype), gradient, args[1])

    def reverse(*args: Any) -> tuple[Array, PyTree]:
        try:
            return jax.value_and_grad(logdensity, argnums=1)(*args)
        except ValueError as error:
            if "Reverse-mode differentiation does not work" not in str(error):
                raise
            raise ValueError(
                "The log density has a while_loop, or a fori_loop of unknown length, which JAX "
                "cannot differentiate in reverse. Pass forward_mode=True to sample, or use a scan."
            ) from error

    return forward if forward_mode else reverse


def _one_number(value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(
            f"The log density returned a {type(value).__name__}, not a scalar. Return one number. "
            "For a NumPyro model, pass numpyro_model(model, *args, **kwargs)."
        )
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"The log density returned {jax.typeof(value).str_short()}, not a real scalar. It gets "
            "the position of one chain: sum its terms, as with jnp.sum."
        )
    return jnp.asarray(value, jnp.result_type(value, float))
