"""Faults that R-hat and ESS let through, each put into sound draws."""

import jax.numpy as jnp


def stuck(x):
    return x.at[1, 300:700, 0].set(0.67)


def explodes(x):
    return x.at[2, -40:, 0].multiply(1.3 ** jnp.arange(1, 41))


def warm_up_left_in(x):
    return x.at[:, :20, 0].add(jnp.geomspace(1000, 1, 20))


def drifts(x):
    return x.at[..., 0].add(jnp.linspace(0, 0.4, x.shape[1]))


def correlated(x, correlations):
    rho = jnp.asarray(correlations)[:, None]
    return x.at[..., 1].set(rho * x[..., 0] + jnp.sqrt(1 - rho**2) * x[..., 1])


def opposite(x):
    return correlated(x, [0.99, 0.99, -0.99, -0.99])


# With the words that a verdict must have for each.
FAULTS = {
    "one chain repeats a draw 400 times": (stuck, "stuck"),
    "the last 40 draws of one chain explode": (explodes, "explode"),
    "the first 20 draws are warm-up": (warm_up_left_in, "Warm-up is left in"),
    "all chains drift by 0.4 sd": (drifts, "drift in"),
    "correlations of 0.99 and -0.99": (opposite, "dependence"),
}
