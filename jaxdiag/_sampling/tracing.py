"""A sampler as the computation that it is now, with the shapes that a run of it will have."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdiag._execute.sharded import with_auto_axes
from jaxdiag._sampling.fingerprint import Fingerprint
from jaxdiag._sampling.sampler import Outcome, Sampler
from jaxdiag._sampling.steps import shapes_of_step
from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import restructured


class Prepared(NamedTuple):
    """All that the loop starts from.

    Attributes:
        sampler: a pytree, on which programs can be keyed.
        state: in the types that it will keep.
        outcome: the shapes of one.
    """

    sampler: Any
    key: Array
    state: Any
    params: Any
    outcome: Outcome
    fingerprint: Fingerprint


class SamplerTraces:
    """Traces a sampler once for each kind of state and params."""

    def __init__(self, sampler: Sampler, key: Array, density: Traced | None) -> None:
        self._sampler, self._key, self._density = sampler, key, density
        self._known: dict[Any, Any] = {}

    def prepared(self, state: Any, params: Any, is_stored: bool) -> Prepared:
        state = _with_lasting_types(state, self._traced(state, params)[1], is_stored)
        sampler, _, outcome, observed = self._traced(state, params)
        traces, used = [self._density, *observed], None
        if self._density is None:  # of the step, the rest depends on the criterion
            traces, used = [sampler] * isinstance(sampler, Traced), (state, outcome.draw)
        fingerprint = Fingerprint.of(traces, state, outcome.moved.shape[0], used)
        return Prepared(sampler, self._key, state, params, outcome, fingerprint)

    def _traced(self, state: Any, params: Any) -> tuple[Any, Any, Outcome, list[Traced]]:
        """The sampler, the shapes of a step, and the trace of `observe` if the density needs it."""

        def observe(state: Any, info: Any) -> Any:
            observed.append(Traced.of(own.observe, state, info))  # type: ignore[arg-type]
            return observed[-1](state, info)

        def trace(*operands: Any) -> tuple[()]:
            is_apart = own.observe is not None and self._density is not None
            found.append(Traced.of(replace(own, observe=observe) if is_apart else own, *operands))
            return ()

        own, operands = self._sampler, (self._key, state, params)
        found, observed = list[Any]([own]), list[Traced]()
        kind = tuple(map(jax.typeof, jax.tree.leaves(operands))), params is None
        if kind not in self._known:
            if any(x.sharding.mesh.manual_axes for x in kind[0]):  # in a `shard_map`, types change
                found.append(jax.tree_util.Partial(partial(own)))
            elif own.holds_python:
                jax.eval_shape(partial(with_auto_axes, trace), *operands)
            self._known[kind] = found[-1], *shapes_of_step(found[-1], *operands), observed[-1:]
        return self._known[kind]


def _with_lasting_types(state: Any, later: Any, is_stored: bool) -> Any:
    """A Python number takes the type that a step gives it, or the next slice would compile anew.

    A stored state may also be of JAX's other mode, and hold stand-ins for the user's classes.
    """

    def settle(now: Any, then: Any) -> Any:
        own = jax.typeof(now)
        changes = (own.weak_type and not then.weak_type) or (is_stored and own.dtype != then.dtype)
        return jax.lax.convert_element_type(now, then.dtype) if changes else now

    state = restructured(state, later) if is_stored else state
    is_alike = jax.tree.structure(state) == jax.tree.structure(later)  # type: ignore[operator]
    return jax.tree.map(settle, state, later) if is_alike else state
