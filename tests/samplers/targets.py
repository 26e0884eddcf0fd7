"""A model as `sample` reads it, for tests that need no sampler compiled."""

from dataclasses import replace

import jax
import numpy as np

from jaxdiag.samplers._targets.density import as_tree, parts_of


def density_of(target, recentre=True):
    """The density, its data, and the shapes of a position."""

    def read(density, data):
        like, _ = density.layout(data)
        effects = density.group_effects(data, like) if recentre else ()
        return replace(density, effects=effects), data, like

    kind, *parts = parts_of(target)
    return kind.apply(read, lambda x: x, *parts)


def starts_of(target, initial_values, variables, count=200):
    """The constrained values at which so many chains would start."""
    density, data, like = density_of(target)
    options = {"initial_values": initial_values, "variables": tuple(variables)}
    posterior = replace(density, **options).posterior(data, like)

    def start(key, uniform):
        position = posterior.start(key, as_tree(uniform, like))
        return posterior.draw(position, posterior.non_centred())[0]

    uniform = np.random.default_rng(0).uniform(-2, 2, (count, posterior.size))
    keys = jax.random.split(jax.random.key(0), count)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(start))(keys, uniform))
