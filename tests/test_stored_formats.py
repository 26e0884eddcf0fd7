"""What users stored with the first release still loads, prints and continues."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests.stored import calls
from tests.support import ROOT, assert_trees_close

FOLDER = ROOT / "tests/stored/fb12bf5/32"


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def from_leaves(call):
    with np.load(FOLDER / f"{call.__name__}.npz") as file:
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(call)), file.values())


def but_the_tally(run):
    """It holds rounding errors, which differ between machines. `info` and `ebfmi` show it."""
    return replace(run, tally=None)


@pytest.mark.parametrize("load", [lambda: unpickled("plain"), lambda: from_leaves(calls.plain)])
def test_a_run_loads_whole_and_continues_as_an_unbroken_one(load):
    stored, now = load(), calls.plain()
    # The first release did not notice that two of these chains are copies.
    now = replace(now, verdict=replace(now.verdict, status=np.int32([jd.Status.FAILED] * 2)))
    assert_trees_close(but_the_tally(stored), but_the_tally(now))
    assert (stored.stats, stored.warmup) == ({}, None)
    assert str(now).startswith(str(stored).partition(" The draws may be biased")[0])
    assert replace(stored, converged=np.True_, tally=stored.tally._replace(sums={})).reliable
    resumed, whole = calls.plain(70, stored), calls.plain(70)
    assert_trees_close(but_the_tally(resumed), but_the_tally(whole))
    known = 4 * (np.arange(whole.num_draws) + 4) > 30  # 3 of 17 draws, 4 steps apart, are discarded
    assert_trees_close(resumed.stats.energy, np.where(known, whole.stats.energy, np.nan))


def test_the_oldest_file_loads():
    run, state = unpickled("first_release")
    assert_trees_close(but_the_tally(calls.plain(70, run)), but_the_tally(calls.plain(70)))
    assert jd.Monitor(4).result(state).count == 21


@pytest.mark.parametrize("call", [calls.of_blackjax, calls.of_numpyro])
def test_a_run_of_nuts_loads_and_continues(call):
    pickled, stored = unpickled(call.__name__), from_leaves(call)
    own, theirs = (jax.tree.leaves_with_path(x) for x in (stored, pickled))
    for (path, leaf), (its_path, expected) in zip(own, theirs, strict=True):
        assert jax.tree_util.keystr(path) == jax.tree_util.keystr(its_path)
        np.testing.assert_array_equal(leaf, expected, strict=True)
    assert str(stored) == str(pickled)
    assert str(stored).startswith("Not converged: stopped at max_steps, after 30 steps")
    resumed = call(40, pickled)
    assert (resumed.num_steps, resumed.thin) == (40, 2)
    assert_trees_close(jax.tree.map(lambda x: x[:, :15], resumed.draws), stored.draws, rtol=0)
    assert np.isfinite(resumed.stats.logdensity).tolist() == [[False] * 15 + [True] * 5] * 4
    np.testing.assert_allclose(resumed.ebfmi, stored.ebfmi, rtol=0.7)


def test_an_old_run_does_not_continue_on_other_data():
    with pytest.raises(ValueError, match="argument 'y' has changed"):
        calls.of_numpyro(40, unpickled("of_numpyro"), y=calls.OBSERVED + 1)
    with pytest.raises(ValueError, match="had 1 array"):
        calls.of_numpyro(40, unpickled("of_numpyro"), y=None)


def test_a_coordinate_that_never_moved_shows_in_an_old_run():
    run = unpickled("plain")
    frozen = replace(run, buffer=run.buffer * np.float32([1, 0]))
    assert "has not moved x[1]" in str(frozen)


@pytest.mark.parametrize("load", [lambda: unpickled("monitor"), lambda: from_leaves(calls.monitor)])
def test_a_monitor_continues(load):
    result = jd.Monitor(4).result
    assert_trees_close(result(calls.monitor(60, load(), start=21)), result(calls.monitor(60)))


def test_results_load_and_print():
    stored, now = unpickled("results"), calls.results()
    chains = stored.pop("chains")
    assert (repr(chains), chains.remarks) == (repr(now["chains"]), ("A remark.",))
    assert str(jd.check(chains)) == str(now["verdict_of_chains"])
    for name, result in stored.items():
        # Nor did it pass on divergences.
        assert_trees_close(result, replace(now[name], sampler=None), rtol=1e-3)
        # A verdict's pickle did not hold the names.
        same = now["verdict" if name == "verdict_of_chains" else name]
        assert str(result) == str(replace(same, sampler=None))
    assert "tau" in str(stored["summary_of_chains"])
