"""What the checks add to NUTS, on a logistic regression with 100 parameters and 1,000 rows."""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import cost, show, time_together
from jaxdiag._sampling.checker import Checker
from jaxdiag._sampling.stages import Plan, judge_what_is_used
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag.criteria._base import Rules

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
    """What ends a run that has filled a tenth of its buffer, in slices and in one loop."""

    def ar1(key, x):
        return 0.3 * x + jax.random.normal(key, x.shape), None

    run = jd.sample_until(
        KEYS[4], ar1, jnp.zeros((4, 1000)), capacity=10_000, max_steps=1000, min_steps=1000
    )
    draws, rules = jnp.asarray(run.draws), Rules.of(run.verdict.criterion)
    checker = Checker.of(
        Plan(None, 10_000, 0.0, False, False), run.verdict.criterion, run.buffer.size, True, False
    )
    clock = Clock(np.int32(1000), np.int32(1))
    last = partial(checker, Walk(clock, None, run.buffer, None), clock, True)
    in_jit = partial(jax.jit(judge_what_is_used), run.buffer, run.num_draws, rules, True)
    for way, ours, alone in (("", last, jd.check), (", inside `jit`", in_jit, jax.jit(jd.check))):
        ours, alone = time_together(ours, partial(alone, draws), rounds=9)
        case = f"last check of 4 x 1,000 x 1,000 in a buffer ten times as long{way}"
        yield cost(case, ours, "`check`", alone, 2)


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
