"""The limiting distribution of the Cramer-von Mises statistic."""

import math

import numpy as np
from jax import Array

from jaxdiag._ops import xp

_NODES = 64
_SERIES_ENDS = 0.5  # where four terms of the series and one of the tail are both exact to 1e-9
_SERIES = [(4 * k + 1, math.gamma(k + 0.5) / math.factorial(k)) for k in range(4)]


def scaled_bessel_k(order: float, x: Array) -> Array:
    """`exp(x) K(x)`, by the trapezoid rule on the integral of `exp(-x cosh t) cosh(order t)`."""
    step = 2 * xp.arcsinh(xp.sqrt(25 / x))[..., None] / _NODES  # until exp(-50)
    t = step * _along_last(np.arange(_NODES) + 0.5, x)
    return xp.sum(step * xp.exp(-2 * x[..., None] * xp.sinh(t / 2) ** 2) * xp.cosh(order * t), -1)


def cramer_von_mises_survival(statistic: Array) -> Array:
    """The p-value. It falls all the way to 0, and keeps its digits when it is tiny."""
    body = 1 - _distribution(xp.clip(statistic, 1e-3, _SERIES_ENDS))
    return xp.where(statistic < _SERIES_ENDS, body, _tail(statistic))


def _distribution(q: Array) -> Array:
    """The series of Anderson and Darling (1952)."""
    odd, weight = (_along_last(np.array(column), q) for column in zip(*_SERIES, strict=True))
    u = odd**2 / (16 * q[..., None])
    terms = weight * xp.sqrt(odd) * xp.exp(-2 * u) * scaled_bessel_k(0.25, u)
    return terms.sum(axis=-1) / (math.pi**1.5 * xp.sqrt(q))


def _tail(q: Array) -> Array:
    """The first term of Smirnov's series, an integral from pi to 2 pi with singular ends."""
    angle = (np.arange(_NODES) + 0.5) * np.pi / _NODES
    y = np.pi * (1 + np.sin(angle / 2) ** 2)
    weights = np.pi / _NODES * np.sin(angle) / np.sqrt(-y * np.sin(y))
    return xp.sum(_along_last(weights, q) * xp.exp(-q[..., None] * _along_last(y**2 / 2, q)), -1)


def _along_last(nodes: np.ndarray, like: Array) -> np.ndarray:
    return nodes.astype(like.dtype)[(None,) * like.ndim]
