"""`variables`, integer seeds, and a run's own accessors."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._draws.selection import picked
from tests.sampling.halting import assert_identical

START = {"a": jnp.zeros((4, 3)), "b": jnp.arange(4.0)}


def step(key, state, memory):
    noise = jax.random.normal(key, (4, 4))
    b = memory * state["b"] + jnp.sqrt(1 - memory**2) * noise[:, 3]
    return {"a": 0.5 * state["a"] + noise[:, :3], "b": b}, None


fit = partial(jd.sample_until, step=step, state=START, params=0.5, variables="a[1]")


def test_patterns_pick_whole_leaves_and_single_components():
    tree = {
        "mu": np.ones(()),
        "theta": np.arange(6).reshape(2, 3),
        "huge": np.broadcast_to(0, 10**12),
    }
    assert picked(tree, ["m*", "theta[1,2]"]) == {"mu": 1, "theta[1,2]": 5}
    assert picked(tree, ["theta,theta[0,0]"]).keys() == {"theta"}
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        picked(tree, ["tehta"])


def test_only_the_chosen_variables_are_stored():
    run, whole = fit(0), fit(0, variables=None, min_steps=1000)
    assert run.converged
    assert run.draws.keys() == {"a[1]"}
    np.testing.assert_array_equal(run["a[1]"], whole["a[1]"][:, : run.num_draws])
    assert_identical(fit(0, state=fit(0, max_steps=100)), run)


def test_the_rest_of_the_position_must_mix(tmp_path):
    run = fit(0, params=0.99999, max_steps=1000)
    assert run.verdict.status["a[1]"] == jd.Status.PASSED
    assert "not mixed in b" in str(run)
    run.save(tmp_path / "run.npz")
    assert not any([run, jd.check(run), jd.check(jd.read(tmp_path / "run.npz"))])


@pytest.mark.slow
def test_the_same_holds_under_jit():
    criterion = jd.criteria.Psrf(upper=False)
    runs = jax.jit(jax.vmap(lambda x: fit(0, criterion=criterion, params=x, max_steps=300)))(
        jnp.array([0.5, 0.99999])
    )
    assert runs.converged.tolist() == [True, False]
    assert str(runs.stop) == "[CONVERGED MAX_STEPS]"


def test_an_integer_is_the_seed_of_a_key():
    assert_identical(fit(7), fit(jax.random.key(7)))
    with pytest.raises(TypeError, match="key is a str"):
        fit("seven")


def test_a_run_gives_its_variables_its_summary_and_the_name_of_its_stop():
    run = fit(0, variables=None)
    np.testing.assert_array_equal(run["b"], run.draws["b"])
    assert str(run.summary(variables="b")) == str(jd.summary(run, variables="b"))
    with pytest.raises(KeyError, match="No variable matches 'c'"):
        run["c"]
    for stop in run.stop, pickle.loads(pickle.dumps(run)).stop:
        assert (str(stop), f"{stop}", stop.name) == ("CONVERGED",) * 3
        assert (stop.item(), int(stop), stop == jd.Stop.CONVERGED) == (0, 0, True)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(run))
