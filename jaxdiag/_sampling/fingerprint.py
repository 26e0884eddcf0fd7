"""What a run remembers of its target, as numbers that go through `vmap` and into files."""

import importlib.metadata
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._util.traced import hashed
from jaxdiag._util.trees import PyTree, holds_tracers, to_host


class Fingerprint(NamedTuple):
    """Zeros are for what is not known.

    Attributes:
        digests: two words each, of the software, the traced operations and their constants.
        sketch: each chain's, of a few further steps, for code that a trace does not show.
    """

    digests: Any
    sketch: Any

    @classmethod
    def of(cls, traces: list[Any], state: Any, num_chains: int, used: Any = None) -> Any:
        """Of the `Traced` functions only the first results count, as many as are `used`."""
        words = np.zeros((3, 2), np.uint32)
        if traces and not holds_tracers(traces):
            # Each of these can change the trace of the very same function.
            meshes = sorted({str(jax.typeof(x).sharding.mesh) for x in jax.tree.leaves(state)})
            meshes.append(str(jax.sharding.get_abstract_mesh()))
            modes = jax.default_backend(), jax.enable_x64.value, jax.config.jax_disable_jit  # type: ignore[attr-defined]
            count = None if used is None else len(jax.tree.leaves(used))
            digests = [
                hashed(*(x.fingerprint(own, count) for x in traces)) for own in (False, True)
            ]
            digits = "".join(x[1:] for x in (hashed(_versions(), *modes, *meshes), *digests))
            words = np.frombuffer(bytes.fromhex(digits), ">u4").astype(np.uint32).reshape(3, 2)
        return cls(words, np.zeros(num_chains, np.float32))

    def compare(self, earlier: "Fingerprint") -> tuple[Any, Any, Any]:
        """Whether they can be compared, and if so whether operations and constants differ."""
        then = earlier.digests if holds_tracers(earlier) else to_host(earlier.digests)
        software, operations, constants = (then != self.digests).any(axis=1)
        is_comparable = ~software & self.digests.any()
        return is_comparable, is_comparable & operations, is_comparable & constants


def sketch(tree: PyTree) -> np.ndarray:
    """One number for each chain, which almost any change to these leaves would change."""
    rows = np.hstack([to_host(x).astype(float).reshape(len(x), -1) for x in jax.tree.leaves(tree)])
    weights = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    return (np.nan_to_num(abs(rows), posinf=0) @ weights).astype(np.float32)


@cache
def _versions() -> tuple[str, ...]:
    names = "jax", "blackjax", "numpyro", "jaxdiag"
    installed = (next(iter(importlib.metadata.distributions(name=name)), None) for name in names)
    return tuple(own.version if own else "" for own in installed)
