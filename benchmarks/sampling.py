"""What the checks add to NUTS, on a logistic regression with 100 parameters and 1,000 rows."""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp

import jaxdiag as jd
from benchmarks.harness import cost, show, time_together

KEYS = jax.random.split(jax.random.key(0), 5)
X = jax.random.normal(KEYS[0], (1000, 100)) / 10
Y = jax.random.bernoulli(KEYS[1], jax.nn.sigmoid(X @ jax.random.normal(KEYS[2], (100,))))


def logdensity(beta):
    logits = X @ beta
    return jnp.sum(Y * logits - jnp.logaddexp(0, logits)) - beta @ beta / 2


step = jd.vmap_chains(
    lambda key, state, params: blackjax.nuts(logdensity, **params).step(key, state)
)


@partial(jax.jit, static_argnums=0)
def bare_scan(num_steps, state, params):
    def one(state, index):
        state, _ = step(jax.random.fold_in(KEYS[4], index), state, params)
        return state, state.position

    return jax.lax.scan(one, state, jnp.arange(num_steps))[1]


def last_check():
    """A run of cheap steps that ends with a tenth of its buffer filled, against a full buffer."""

    def ar1(key, x):
        return 0.3 * x + jax.random.normal(key, x.shape), None

    def run(capacity, start):
        length = {"min_steps": 1000, "max_steps": 1000, "capacity": capacity}
        return jd.sample_until(KEYS[4], ar1, start, **length).converged

    for way, call in (("", run), (", inside `jit`", jax.jit(run, static_argnums=0))):
        calls = (partial(call, capacity, jnp.zeros((4, 1000))) for capacity in (10_000, 1000))
        roomy, full = time_together(*calls)
        case = f"a run of 4 x 1,000 x 1,000 in a buffer ten times as long{way}"
        yield cost(case, roomy, "a full buffer", full, 3)


def rows():
    yield from last_check()
    warm = jd.sample_blackjax(KEYS[3], logdensity, jnp.zeros((4, 100)), max_steps=1)
    out_of_reach = jd.criteria.Rhat(1.0) & jd.criteria.BulkEss() & jd.criteria.TailEss()
    for criterion, max_steps in ((None, 100_000), (out_of_reach, 3000)):
        run = partial(
            jd.sample_until,
            KEYS[4],
            step,
            warm.state,
            criterion,
            params=warm.params,
            max_steps=max_steps,
        )
        steps = int(run().num_steps)
        ours, bare = time_together(
            run, partial(bare_scan, steps, warm.state, warm.params), rounds=9
        )
        ending = "to convergence" if criterion is None else "to `max_steps`"
        yield cost(f"`sample_until`, {steps:,} NUTS steps {ending}", ours, "bare `scan`", bare, 1.1)


if __name__ == "__main__":
    show(rows())
