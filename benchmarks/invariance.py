"""The level and the power of `invariance_test`: `python -m benchmarks.invariance`."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdiag as jd

Step = Callable[[Array, Any], tuple[Any, Any]]


class State(NamedTuple):
    position: Array
    logdensity: Array


class Case(NamedTuple):
    """The step of one chain, and one chain's exact state from a key."""

    step: Step
    exact: Callable[[Array], Any]


def normal(x: Array) -> Array:
    return -0.5 * jnp.sum(x**2)


def gamma(x: Array) -> Array:
    return jnp.sum(2 * jnp.log(x) - x)


def funnel(x: Array) -> Array:
    return -0.5 * (x[0] ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) + (x.size - 1) * x[0])


def exact_normal(key: Array, size: int = 3) -> State:
    return State(x := jax.random.normal(key, (size,)), normal(x))


def exact_gamma(key: Array) -> State:
    return State(x := jax.random.exponential(key, (3, 3)).sum(axis=0), gamma(x))


def _accepted(key: Array, state: State, proposal: State, log_ratio: Any = 0.0) -> tuple[State, Any]:
    is_accepted = jnp.log(jax.random.uniform(key)) < proposal[1] - state[1] + log_ratio
    return jax.tree.map(partial(jnp.where, is_accepted), proposal, state), {}


def metropolis(key: Array, state: State, scale: float = 1.0, has_one_key: bool = False) -> Any:
    first, second = (key, key) if has_one_key else jax.random.split(key)
    x = state.position + scale * jax.random.normal(first, state.position.shape)
    return _accepted(second, state, State(x, normal(x)))


def multiplicative(key: Array, state: State, has_ratio: bool = True) -> Any:
    first, second = jax.random.split(key)
    logs = 0.5 * jax.random.normal(first, state.position.shape)
    x = state.position * jnp.exp(logs)
    return _accepted(second, state, State(x, gamma(x)), logs.sum() * has_ratio)


def langevin(key: Array, state: State, size: float) -> Any:
    """Unadjusted, so its variance tends to `1 / (1 - size / 2)`."""
    noise = jax.random.normal(key, state.position.shape)
    x = (1 - size) * state.position + (2 * size) ** 0.5 * noise
    return State(x, normal(x)), {}


def nuts() -> Case:
    import blackjax

    kernel = blackjax.nuts(funnel, 0.5, jnp.ones(3), max_num_doublings=4)

    def exact(key: Array) -> Any:
        z = jax.random.normal(key, (3,))
        return kernel.init(z.at[1:].multiply(jnp.exp(z[0] / 2)))

    return Case(kernel.step, exact)


SOUND: dict[str, Callable[[], Case]] = {
    "Metropolis": lambda: Case(metropolis, exact_normal),
    "Metropolis, step of 10 sd": lambda: Case(partial(metropolis, scale=10.0), exact_normal),
    "Metropolis, 30-D": lambda: Case(
        partial(metropolis, scale=0.4), partial(exact_normal, size=30)
    ),
    "Hastings, gamma": lambda: Case(multiplicative, exact_gamma),
    "NUTS, funnel": nuts,
}
BIASED: dict[str, Callable[[], Case]] = {
    "no Hastings ratio": lambda: Case(partial(multiplicative, has_ratio=False), exact_gamma),
    "one key": lambda: Case(partial(metropolis, has_one_key=True), exact_normal),
    "Langevin, variance +33%": lambda: Case(partial(langevin, size=0.5), exact_normal),
    "Langevin, variance +11%": lambda: Case(partial(langevin, size=0.2), exact_normal),
    "Langevin, variance +5%": lambda: Case(partial(langevin, size=0.1), exact_normal),
}


def pvalues(case: Case, num_chains: int, num_seeds: int) -> np.ndarray:
    def step(key: Array, state: Any) -> Any:
        return jax.vmap(case.step)(jax.random.split(key, num_chains), state)

    @jax.jit
    def pvalue(seed: int) -> Array:
        key = jax.random.key(seed)  # for both, as a user in a hurry would
        exact = jax.vmap(case.exact)(jax.random.split(key, num_chains))
        return jd.invariance_test(key, step, exact).pvalue

    return np.array([pvalue(seed) for seed in range(num_seeds)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="a fifth of it at 10,000 chains")
    parser.add_argument("--only", default="", help="a pattern for the samplers' names")
    options = parser.parse_args()
    seeds = options.seeds
    cases = {name: x for name, x in (SOUND | BIASED).items() if re.search(options.only, name)}
    print("| sampler | chains | seeds | p < 0.05 | p < 0.01 |\n| --- | --- | --- | --- | --- |")
    for name, make in cases.items():
        for num_chains, num_seeds in ((100, seeds), (1000, seeds), (10_000, seeds // 5)):
            found = pvalues(make(), num_chains, num_seeds)
            shares = " | ".join(f"{np.mean(found < level):.1%}" for level in (0.05, 0.01))
            print(f"| {name} | {num_chains:,} | {num_seeds:,} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
