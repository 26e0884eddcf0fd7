"""Programs are shared by equal steps, end with their closures, and are bounded in number."""

import gc
import weakref
from dataclasses import dataclass

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._sampling.programs import MOST_PROGRAMS, program
from jaxdiag._sampling.steps import hashable
from tests.support import compilations

ONES = np.ones(4, "f4")


def num_executables():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def apply(function, x):
    return function(x)


@dataclass(frozen=True)
class Shift:
    by: float

    def __call__(self, x):
        return x + self.by


@dataclass
class Unhashable:
    by: np.ndarray

    def __call__(self, x):
        return x + self.by

    def twice(self, x):
        return self(self(x))


HELD = Unhashable(ONES)


@pytest.mark.parametrize(
    ("make", "expected"),
    [(lambda: Shift(2), 3), (lambda: hashable(HELD), 2), (lambda: HELD.twice, 3)],
)
def test_equal_functions_share_a_program_although_each_has_died(make, expected):
    compiled = program(apply)
    compiled(make(), ONES)
    with compilations() as events:
        assert compiled(make(), ONES).tolist() == [expected] * 4
    assert not events


def test_a_function_at_the_address_of_a_dead_one_gets_its_own_program():
    compiled = program(apply)
    assert [compiled(lambda x, i=i: x * i, ONES)[0] for i in range(5)] == list(range(5))


def test_programs_are_bounded_while_their_functions_live():
    compiled, before = program(apply), num_executables()
    for index in range(MOST_PROGRAMS + 5):
        compiled(Shift(index), ONES)
    assert num_executables() - before == MOST_PROGRAMS


def test_the_loop_frees_a_closure_with_its_data_and_its_program():
    def fit():
        data = jnp.arange(3.0)
        step = jd.vmap_chains(lambda key, x: (x + data.sum(), None))
        run = jd.sample_until(
            jax.random.key(0), step, ONES, jd.criteria.Psrf(upper=False), max_steps=2
        )
        assert run.state[0] == 7
        return weakref.ref(data), num_executables()

    data, with_loop = fit()
    assert num_executables() < with_loop
    assert data() is None
