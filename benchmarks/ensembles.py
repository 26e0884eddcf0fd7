"""Targets for many chains: some with known moments, and traps that no run may pass."""

import jax.numpy as jnp
import numpy as np


def starts(seed, num_chains, dim, radius=2):
    """Up to 16 points, each shared by as many consecutive chains."""
    points = np.random.default_rng(seed).uniform(-radius, radius, (min(num_chains, 16), dim))
    return np.repeat(points, num_chains // len(points), axis=0).astype("f4")


def banana(x):
    """As in the Inference Gym."""
    return -((x[0] / 10) ** 2) / 2 - (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2 / 2


def ill_conditioned(dim=100):
    """Its variances are the reciprocals of Gamma(0.5) draws, along random axes."""
    rng = np.random.default_rng(10)
    precisions, axes = rng.gamma(0.5, size=dim), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    root, variances = np.float32(axes * precisions**0.5), axes**2 @ (1 / precisions)
    return lambda x: -jnp.sum((x @ root) ** 2) / 2, (np.zeros(dim), variances, 2 * variances**2)


# Each has its means, its variances, and the variances of its squared deviations.
EXACT = {
    "banana": (banana, (np.zeros(2), np.array([100, 19.0]), np.array([2e4, 81 * 60 + 111 - 361]))),
    "ill-conditioned Gaussian": ill_conditioned(),
}


def models():
    from benchmarks import hierarchical, posteriors  # which need NumPyro

    rng, known = np.random.default_rng(0), hierarchical.simulated()
    x = np.c_[np.ones(300), 0.6 * rng.normal(size=(300, 1)) + 0.8 * rng.normal(size=(300, 24))]
    y = rng.logistic(x @ rng.normal(0, 0.3, 25)) > 0
    return {
        "logistic regression": (posteriors.logistic, (x, y)),
        "centred eight schools": known["centred eight schools"][:2],
        "item response": (hierarchical.item_response, (known["item response"].data[0][:30, :8],)),
    }


def two_modes(x):
    """Of unequal mass. A pass would give them the shares that the starts had."""
    return jnp.logaddexp(-jnp.sum((x - 4) ** 2) / 2, 1.5 - jnp.sum((x + 4) ** 2) / 2)


def hidden_direction(x):
    """Wells along the diagonal, which hardly show in any coordinate."""
    along = x.sum() / jnp.sqrt(x.size)
    return -x @ x / 2 + 10 * jnp.cos(2 * jnp.pi * along / 0.8)


def two_spreads(x):
    """A narrow mode within a wide one."""
    return jnp.logaddexp(-x @ x / 2, -50 * x @ x + x.size * jnp.log(10.0))


def funnel(x):
    """Neal's."""
    return -(x[0] ** 2) / 18 - 4.5 * x[0] - jnp.exp(-x[0]) * (x[1:] @ x[1:]) / 2


def one_cauchy(x):
    return -jnp.log1p(x[0] ** 2) - x[1:] @ x[1:] / 2


def joint_cauchy(x):
    """In three of the coordinates."""
    return -2 * jnp.log1p(x[:3] @ x[:3]) - x[3:] @ x[3:] / 2


def mirrored(seed, num_chains, dim, factor):
    points = starts(seed, num_chains, dim)
    return np.r_[points[: num_chains // 2], factor * points[: num_chains // 2]]


TRAPS = {
    "two modes": (two_modes, lambda *x: 3 * mirrored(*x, 3, -1)),
    "a slow direction among 100": (hidden_direction, lambda *x: starts(*x, 101)),
    "one mean, two spreads": (two_spreads, lambda *x: mirrored(*x, 20, 0.05)),
    "a narrow peak that chains trickle into": (two_spreads, lambda *x: starts(*x, 4)),
    "a Cauchy tail": (one_cauchy, lambda *x: starts(*x, 10)),
    "a multivariate Cauchy": (joint_cauchy, lambda *x: starts(*x, 10)),
    "a funnel": (funnel, lambda *x: starts(*x, 10)),
}
