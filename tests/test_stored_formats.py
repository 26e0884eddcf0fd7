"""What users stored with earlier releases still opens whole, prints and continues.

`tests/stored/write.py` describes the files.
"""

import json
import pickle
import re
import shutil
import tarfile
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._verdict.findings import misses_of
from tests.stored import calls
from tests.support import ROOT, assert_trees_close

FIRST, SECOND = "fb12bf5", "fa31061"
FOLDERS = [f"{release}/{bits}" for release in (FIRST, SECOND) for bits in (32, 64)]
WARMED = ["of_blackjax", "of_numpyro", "of_density", "of_model"]
RUNS = {
    FIRST: ["plain", "mixed", "spoiled", *WARMED[:2]],
    SECOND: ["plain", "mixed", "spoiled", "thorough", *WARMED],
}
in_either_mode = pytest.mark.parametrize("mode", [32, 64], indirect=True)


@pytest.fixture
def mode(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@cache
def like(name, has_64_bits):
    """The call's own result will do, and is far quicker to get than a trace of its checks."""
    return getattr(calls, name)()


class Files:
    """Copies of the files, opened by `folder`, such as "fa31061/64", and by the call's `name`."""

    def __init__(self, root):
        self.root = root
        for folder in FOLDERS:
            shutil.copytree(ROOT / "tests/stored" / folder, root / folder)
            for path in (root / folder).glob("*.tar.xz"):
                with tarfile.open(path) as archive:
                    archive.extractall(path.parent, filter="data")

    def pickled(self, folder, name):
        return pickle.loads((self.root / folder / f"{name}.pickle").read_bytes())

    def leaves(self, folder, name):
        with np.load(self.root / folder / f"{name}.npz") as file:
            return list(file.values())

    def flattened(self, folder, name):
        return jd.from_leaves(self.leaves(folder, name), like(name, jax.config.jax_enable_x64))

    def saved(self, folder, name):
        return jd.load(self.root / folder / f"{name}.saved.npz")

    def checkpointed(self, folder, name):
        return jd.load(self.root / folder / f"{name}.checkpoint.npz")

    def every_form(self, folder, name):
        forms = [] if name.endswith("_warming") else [self.flattened]
        forms += [self.saved, self.checkpointed] * folder.startswith(SECOND)
        return [form(folder, name) for form in (self.pickled, *forms)]

    def shown(self, folder, name):
        lists = (json.loads(x.read_text()) for x in (self.root / folder).glob("shown*.json"))
        return next(x[name] for x in lists if name in x)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("stored"))


def cases(names):
    return [(x, name) for x in FOLDERS for name in names if name in RUNS[x[:7]]]


def as_arrays(tree):
    tree = dict(tree) if isinstance(tree, dict) else tree
    return jax.tree.map(np.asarray, tree, is_leaf=lambda x: isinstance(x, list))


def extent(text):
    return re.search(r"after [\d,]+ steps (of warm-up|\(.*?\))", text)[0]


def outcomes(text):
    """Those of the first three rules, and of any other that was missed."""
    lines = re.findall(r"^  (\w+) [<>]= [\d.e-]+: (\w+)", text, re.M)
    return lines[:3] + [x for x in lines[3:] if x[1] != "met"]


@in_either_mode
@pytest.mark.parametrize(("folder", "name"), cases(RUNS[SECOND]))
def test_a_run_opens_with_all_that_its_release_showed(files, folder, name, mode):
    shown = files.shown(folder, name)
    text, _ = shown.pop("text"), shown.pop("reliable", None)
    for run in files.every_form(folder, name):
        for field, expected in shown.items():
            assert_trees_close(as_arrays(getattr(run, field)), as_arrays(expected), rtol=1e-6)
        assert extent(str(run)) == extent(text)
        assert outcomes(str(run)) == outcomes(text)[:3]
        further = list(misses_of(run.verdict).items())[3:]  # which only its table names now
        assert [(name, "MISSED") for name, rows in further if rows.size] == outcomes(text)[3:]
        assert bool(run.reliable) == (name == "of_density")
        assert jd.summary(run).num_draws == run.num_draws


def mixed_by_hand(num_steps):
    """The positions and the `info` of `calls.mixed` at each step, in NumPy."""
    seeds = [np.array([5, 300, 611, 902])]
    for time in range(1, num_steps + 1):
        seeds.append((seeds[-1] * 17 + time) % 1009)
    seed, time = np.stack(seeds[1:], axis=1), np.arange(1, num_steps + 1)
    info = {"calls": 100_003 * time + seed, "depth": seed % 11, "energy": seed / 8}
    return seed[..., None] * [3, 7] % 211 / 4, info | {"offset": -70_001 * seed}


@in_either_mode
@pytest.mark.parametrize("folder", FOLDERS[2:])
def test_the_packed_tally_gives_each_value_exactly(files, folder, mode):
    _, info = mixed_by_hand(250)
    for run in files.every_form(folder, "spoiled"):
        for name, values in info.items():
            np.testing.assert_array_equal(run.stats[name], values[:, 1::2])
        assert np.argwhere(run.stats["is_divergent"]).tolist() == [[1, 6]]  # step 13, of 13 and 14
        assert "position.pair[1], chain 2, at step 246; 1 chain affected" in str(run)
        assert "moved" not in str(run)


@in_either_mode
def test_a_run_of_the_other_mode_is_whole_when_saved_again(files, tmp_path, mode):
    _, info = mixed_by_hand(250)
    for run in files.every_form(f"{SECOND}/{96 - mode}", "mixed"):
        run.save(tmp_path / "run.npz")
        for again in (jd.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(run))):
            for name, values in info.items():
                np.testing.assert_array_equal(again.stats[name], values[:, 1::2])


@in_either_mode
@pytest.mark.parametrize("folder", FOLDERS)
def test_a_run_continues_as_an_unbroken_one(files, folder, mode):
    pair, info = mixed_by_hand(300)
    known = 125 * folder.startswith(FIRST)  # it kept no stats
    for stored in files.every_form(folder, "mixed"):
        run = calls.mixed(300, stored, discard=0.0, **calls.CHEAP)
        assert (run.num_steps, run.thin, run.num_draws) == (300, 2, 150)
        np.testing.assert_array_equal(run.draws["position"]["pair"], pair[:, 1::2])
        assert run.num_divergent.tolist() == [0, 1, 0, 0]
        for name, values in info.items():
            np.testing.assert_array_equal(run.stats[name][:, known:], values[:, 1::2][:, known:])
            np.testing.assert_allclose(run.info[name], values.mean(axis=1), rtol=1e-5)
        ebfmi = (np.diff(info["energy"]) ** 2).sum(axis=1) / (300 * info["energy"].var(axis=1))
        np.testing.assert_allclose(run.ebfmi, ebfmi, rtol=1e-4)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_run_that_met_a_nan_stays_stopped(files, folder):
    for stored in files.every_form(folder, "spoiled"):
        run = calls.spoiled(300, stored, discard=0.0, **calls.CHEAP)
        assert run.stop == jd.Stop.NON_FINITE
        assert "position.pair[1], chain 2, at step 246" in str(run)


def assert_shows_the_same(run, other):
    for field in ("draws", "info", "ebfmi", "num_divergent", "num_steps", "thin", "state", "stop"):
        assert_trees_close(getattr(run, field), getattr(other, field))


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_run_that_discarded_draws_continues(files, folder):
    whole = calls.plain(70)
    # 3 of 17 draws, 4 steps apart, are discarded.
    known = 4 * (np.arange(whole.num_draws) + 4) > 30 * folder.startswith(FIRST)
    for stored in files.every_form(folder, "plain"):
        resumed = calls.plain(70, stored)
        assert_shows_the_same(resumed, whole)
        assert_trees_close(resumed.stats.energy, np.where(known, whole.stats.energy, np.nan))


def test_the_oldest_file_loads(files):
    run, state = files.pickled(f"{FIRST}/32", "first_release")
    assert_shows_the_same(calls.plain(70, run), calls.plain(70))
    assert jd.Monitor(4).result(state).count == 21


def assert_goes_on_from(run, stored, num_steps):
    assert run.num_steps == num_steps
    if stored.unfinished is None:
        kept = int(stored.num_draws)
        assert_trees_close(jax.tree.map(lambda x: x[:, :kept], run.draws), stored.draws, rtol=1e-6)
    assert all(np.ptp(x[:, -5:], axis=1).all() for x in jax.tree.leaves(run.draws))
    assert np.isfinite(run.stats.logdensity[:, -5:]).all()


def options_for(name):
    """Steps that fit the buffer, and no verdict that would end them."""
    more = {"max_steps": 348 if name == "of_density" else 40, "discard": 0.0}
    return more | (calls.CHEAP | {"give_up": False} if name in WARMED[2:] else {})


@pytest.mark.parametrize("name", WARMED)
@pytest.mark.slow
def test_a_run_of_nuts_continues(files, name):
    options = options_for(name)
    for folder, _ in cases([name]):
        for stored in files.every_form(folder, name):
            run = getattr(calls, name)(resume=stored, **options)
            assert_goes_on_from(run, stored, options["max_steps"])


@pytest.mark.parametrize("name", WARMED)
@pytest.mark.slow
def test_a_warm_up_continues(files, name):
    options = options_for(name)
    for folder in FOLDERS[2:]:
        for stored in files.every_form(folder, f"{name}_warming"):
            assert extent(str(stored)) == "after 23 steps of warm-up"
            run = getattr(calls, name)(resume=stored, **options)
            assert_goes_on_from(run, stored, options["max_steps"])


@pytest.mark.parametrize(
    ("name", "mode"),
    [("mixed", 64), *((x, 32) for x in ("mixed", *WARMED, *(f"{x}_warming" for x in WARMED)))],
    indirect=["mode"],
)
@pytest.mark.slow
def test_the_same_call_takes_up_a_checkpoint(files, tmp_path, name, mode):
    path = shutil.copy(files.root / SECOND / str(mode) / f"{name}.checkpoint.npz", tmp_path)
    stored, call = jd.load(path), name.removesuffix("_warming")
    options = options_for(call) if call in WARMED else {"max_steps": 300, "discard": 0.0}
    options |= calls.CHEAP if call == "mixed" else {}
    run = getattr(calls, call)(checkpoint=path, **options)
    assert_trees_close(run.draws, getattr(calls, call)(resume=stored, **options).draws, rtol=0)
    assert jd.load(path).num_steps == options["max_steps"]


def test_an_old_checkpoint_of_other_data_is_refused(files, tmp_path):
    path = shutil.copy(files.root / SECOND / "32/of_numpyro.checkpoint.npz", tmp_path)
    with pytest.raises(ValueError, match="is of another call"):
        calls.of_numpyro(40, y=calls.OBSERVED + 1, checkpoint=path)


@pytest.mark.parametrize("folder", FOLDERS[::2])
def test_an_old_run_does_not_continue_on_other_data(files, folder):
    for y in (calls.OBSERVED + 1, None):
        with pytest.raises(ValueError, match=r"another posterior|had 1 array"):
            calls.of_numpyro(40, files.pickled(folder, "of_numpyro"), y=y)


def test_a_coordinate_that_never_moved_shows_in_an_old_run(files):
    leaves = files.leaves(f"{FIRST}/32", "plain")
    frozen = [x * np.float32([1, 0]) if x.shape == (4, 20, 2) else x for x in leaves]
    assert "has not moved x[1]" in str(jd.from_leaves(frozen, like("plain", False)))


@in_either_mode
@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.parametrize("name", ["monitor", "mixed_monitor"])
@pytest.mark.slow
def test_a_monitor_continues(files, name, folder, mode):
    call, result = getattr(calls, name), jd.Monitor(4).result
    whole = result(call(60))
    for stored in (files.pickled(folder, name), files.flattened(folder, name)):
        assert_trees_close(result(call(60, stored, start=21)), whole)


@pytest.mark.parametrize("folder", FOLDERS)
def test_results_load_and_print(files, folder):
    stored, now = files.pickled(folder, "results"), calls.results()
    chains = stored.pop("chains")
    assert (repr(chains), chains.remarks) == (repr(now["chains"]), ("A remark.",))
    assert str(jd.check(chains)) == str(now["verdict_of_chains"])
    for name in ("summary", "summary_of_chains"):
        assert str(replace(stored[name], sampler=None)) == str(replace(now[name], sampler=None))
    for name in ("verdict", "verdict_of_chains"):
        values = {rule: now[name].values[rule] for rule in ("ess_bulk", "ess_tail", "rhat")}
        assert_trees_close(stored[name].values, values, rtol=1e-3)
        assert "ess_bulk >= 400: MISSED by 2 of 2" in str(stored[name])
    assert "tau" in str(stored["summary_of_chains"])


@in_either_mode
@pytest.mark.parametrize("folder", FOLDERS)
def test_the_leaves_of_a_verdict_give_what_its_pickle_holds(files, folder, mode):
    for name in ["verdict", "thorough_verdict"][: 1 + folder.startswith(SECOND)]:
        pickled, leaves = files.pickled(folder, name), files.leaves(folder, name)
        today = getattr(calls, name)()
        for model in (today, jax.tree.structure(today)):
            verdict = jd.from_leaves(leaves, model)
            for field in ("status", "values", "limits", "places"):
                assert_trees_close(getattr(verdict, field), getattr(pickled, field), rtol=1e-6)
            assert str(verdict) == str(pickled)


@pytest.mark.parametrize("folder", FOLDERS[::2])
def test_a_users_tree_and_a_batch_are_rebuilt(files, folder):
    names = {"a": "mixed", "b": "verdict", "d": "mixed_monitor", "e": "plain"}
    tree = {key: files.pickled(folder, name) for key, name in names.items()}
    own = {"c": [np.ones(3), 7]}
    leaves = {key: files.leaves(folder, name) for key, name in names.items()} | own
    today = {key: like(name, False) for key, name in names.items()} | own
    rebuilt = jd.from_leaves(jax.tree.leaves(leaves), today)
    assert (str(rebuilt["a"]), str(rebuilt["b"])) == (str(tree["a"]), str(tree["b"]))
    assert (rebuilt["c"][1], rebuilt["d"].count, rebuilt["e"].num_steps) == (7, 21, 30)

    stacked = [np.stack([x, x]) for x in files.leaves(folder, "mixed")]
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), today["a"])
    assert str(jd.from_leaves(stacked, batch)[1]) == str(tree["a"])


def test_the_shapes_of_a_call_serve_as_well_as_its_result(files):
    run = jd.from_leaves(files.leaves(f"{SECOND}/32", "plain"), jax.eval_shape(calls.plain))
    assert str(run) == str(files.pickled(f"{SECOND}/32", "plain"))


@pytest.mark.parametrize("name", ["mixed", *WARMED, *(f"{x}_warming" for x in WARMED)])
def test_format_2_names_no_class_or_module_and_holds_no_sentence(files, tmp_path, name):
    run = files.saved(f"{SECOND}/32", name)
    run.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as file:
        header, members = file["jaxdiag_run"].tobytes().decode(), list(file)
    words = set(re.findall(r'"([^"]*)"', header))
    assert json.loads(header)["version"] == 2
    assert [x for x in words if re.search("[A-Z :]|jaxdiag|blackjax|numpyro|builtins", x)] == []
    assert {x.partition("/")[0] for x in members} <= {
        "jaxdiag_run",
        "draws",
        "rest",
        "stats",
        "run",
    }
    assert "run/statistics/last_move" in members
    assert_trees_close(jd.load(tmp_path / "run.npz"), run, rtol=0)


@in_either_mode
def test_a_monitors_state_is_saved_and_goes_on(tmp_path, mode):
    monitor, path = jd.Monitor(4), tmp_path / "monitor.npz"
    monitor.save(path, calls.mixed_monitor())
    assert_trees_close(calls.mixed_monitor(60, jd.load(path), 21), calls.mixed_monitor(60), rtol=0)
    with pytest.raises(ValueError, match="monitor's state, which has no draws"):
        jd.read(path)
    with pytest.raises(TypeError, match=r"save\(path, state\)"):
        monitor.save(calls.monitor(), path)


def test_todays_leaves_come_back_from_a_file(tmp_path):
    own = {"key": jax.random.key(3), "narrow": jnp.bfloat16([1.5, 2])}
    tree = own | {"run": calls.plain(), "monitor": calls.monitor(), **calls.results()}
    del tree["chains"]
    np.savez(tmp_path / "a.npz", jax.random.key_data(own["key"]), *jax.tree.leaves(tree)[1:])
    with np.load(tmp_path / "a.npz") as file:
        rebuilt = jd.from_leaves(file, tree)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(tree)
    assert rebuilt.pop("key") == tree.pop("key")
    assert rebuilt["narrow"].dtype == jnp.bfloat16
    assert_trees_close(rebuilt, tree, rtol=0)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("mixed", lambda leaves: leaves[:-1], "fit `like` neither"),
        ("mixed", lambda leaves: [*leaves, np.ones(4)], "fit `like` neither"),
        ("mixed", lambda leaves: leaves[::-1], r"number 0: .*like\.converged is bool"),
        ("plain", list, "same shapes and criterion"),
        ("mixed_monitor", list, "fit `like` neither"),
    ],
)
def test_leaves_of_another_call_are_refused(files, name, change, message):
    with pytest.raises(ValueError, match=message):
        jd.from_leaves(change(files.leaves(f"{SECOND}/32", "mixed")), like(name, False))
