"""A hand-written `while_loop` that stores no draws, and stops when a `Monitor` is satisfied."""

import jax
import jax.numpy as jnp
from jax import lax

import jaxdiag as jd

MEAN = jnp.array([1.0, -2.0, 3.0])
SD = jnp.array([1.0, 0.5, 2.0])
NUM_CHAINS, NUM_WARMUP, MAX_DRAWS = 4, 500, 100_000

monitor = jd.Monitor()


def logdensity(x):
    return -0.5 * jnp.sum(((x - MEAN) / SD) ** 2, axis=-1)


def metropolis_step(key, x):
    move_key, accept_key = jax.random.split(key)
    proposal = x + jax.random.normal(move_key, x.shape)
    accept = -jax.random.exponential(accept_key, (len(x),)) < logdensity(proposal) - logdensity(x)
    return jnp.where(accept[:, None], proposal, x)


@jax.jit
def sample(key):
    start_key, warmup_key, run_key = jax.random.split(key, 3)
    x = 5 * jax.random.normal(start_key, (NUM_CHAINS, MEAN.size))
    x = lax.fori_loop(
        0, NUM_WARMUP, lambda i, x: metropolis_step(jax.random.fold_in(warmup_key, i), x), x
    )

    def one_draw(i, carry):
        x, state = carry
        x = metropolis_step(jax.random.fold_in(run_key, i), x)
        return x, monitor.update(state, x)

    def grow_by_half(carry):
        # Asking after every draw would be slow, and would invite a lucky pass.
        count = carry[1].count
        return lax.fori_loop(count, jnp.clip(count + count // 2, 100, MAX_DRAWS), one_draw, carry)

    def unfinished(carry):
        return ~monitor.converged(carry[1]) & (carry[1].count < MAX_DRAWS)

    _, state = lax.while_loop(unfinished, grow_by_half, (x, monitor.init(x)))
    return monitor.converged(state), monitor.result(state)


if __name__ == "__main__":
    converged, result = sample(jax.random.key(0))
    print("Converged" if converged else "Not converged", f"after {result.count} draws per chain")
    for name in ("mean", "mcse_mean", "sd", "rhat_basic", "ess_mean"):
        print(f"{name:>10}", getattr(result, name))
