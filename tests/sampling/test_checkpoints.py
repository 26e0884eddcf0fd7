"""`Run.save`, `load` and `checkpoint=`."""

import errno
import json
import os
import subprocess
import sys
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag._cli import main
from jaxdiag._sampling import fingerprint
from jaxdiag._storage import tree
from jaxdiag.criteria import Mcse, Psrf, Threshold
from tests.sampling.halting import KilledError, after_slices, assert_identical, kill
from tests.support import assert_trees_close

KEY, START = jax.random.key(0), np.arange(8, dtype="f4").reshape(4, 2)
CRITERION = Psrf(1.05) & Mcse(relative=0.1)


class State(NamedTuple):
    position: dict
    key: jax.Array
    count: int


def stepper(shift):
    def step(key, state, phi):
        x = (
            phi * state.position["a/b"]
            + jax.random.normal(key, state.position["a/b"].shape)
            + shift
        )
        position = {"a/b": x, "half": x[:, 0].astype(jnp.bfloat16)}
        return State(position, key, state.count + 1), {"is_divergent": x[:, 1] > 5}

    return step


STEP = stepper(np.zeros((1, 2), "f4"))


def sample(start=START, key=KEY, step=STEP, phi=0.9, criterion=CRITERION, **options):
    if not isinstance(start, jd.Run):
        start = State({"a/b": start, "half": start[:, 0].astype(jnp.bfloat16)}, KEY, 0)
    options = {"capacity": 101, "discard": 0.2, "params": np.float32(phi)} | options
    return jd.sample_until(key, step, start, criterion, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_a_loaded_run_is_the_saved_one_and_goes_on(path):
    (run := sample(max_steps=333)).save(path)
    loaded = jd.load(path)
    assert_identical(loaded, run)
    assert (str(loaded), type(loaded.state)) == (str(run), State)
    assert_identical(sample(loaded), sample())
    with np.load(path, allow_pickle=False) as file:
        assert all(x.dtype != object for x in file.values())
        np.testing.assert_array_equal(file["draws/a/b"], run.draws["a/b"])


def test_a_run_loads_without_the_users_classes_and_functions(path):
    (run := sample(criterion=CRITERION & Threshold(jd.rhat_basic, max=1.1), max_steps=9)).save(path)
    with mock.patch.dict("sys.modules", {State.__module__: None}):
        loaded = jd.load(path)
    assert type(loaded.state) is not State
    assert str(loaded) == str(run)
    assert_identical(sample(loaded), sample())


def test_the_readers_take_a_saved_run(path, capsys):
    (run := sample()).save(path)
    chains = jd.read(path)
    assert chains.names == ["a/b[0]", "a/b[1]", "half"]
    assert_trees_close(chains.values[..., :2], run.draws["a/b"])
    assert main(["check", str(path)]) == 1
    assert f"{run.num_divergent.sum()} divergences" in capsys.readouterr().out


@given(st.lists(st.integers(2, 12), min_size=1, max_size=3))
@pytest.mark.slow
def test_killed_again_and_again_it_ends_as_an_unbroken_run(tmp_path_factory, moments):
    options = {"checkpoint": tmp_path_factory.mktemp("killed") / "run.npz", "checkpoint_every": 0}
    for moment in moments:
        with after_slices(moment, kill, steps=13), pytest.raises(KilledError):
            sample(**options)
        assert jd.load(options["checkpoint"]).stop == jd.Stop.INTERRUPTED
    options["checkpoint_every"] = 60
    assert_identical(sample(**options), sample())
    with after_slices(1, kill):  # a finished run takes no step
        again = sample(**options)
    assert_identical(again, sample())


def test_a_run_that_is_stopped_at_a_full_buffer_gets_no_second_chance(path):
    """Its check there fails, and would pass on every second draw."""

    def step(key, x):
        return 0.9 * x + jax.random.normal(key, x.shape), None

    arguments = jax.random.key(4), step, jnp.linspace(-3, 3, 4), Psrf(1.05, upper=False)
    fit = partial(jd.sample_until, *arguments, capacity=100)
    with after_slices(3, kill, steps=99), pytest.raises(KilledError):
        fit(checkpoint=path, checkpoint_every=0)
    stored = jd.load(path)
    assert (stored.num_steps, stored.thin) == (100, 1)
    assert jd.check(stored.draws[:, 1::2], arguments[-1])
    assert_identical(fit(checkpoint=path), fit())
    assert fit().num_steps > 100


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"key": jax.random.key(1)}, "the key differs"),
        ({"start": START[:3]}, "number of chains was 4, and is now 3"),
        ({"phi": 0.8}, "data in 'params' differs"),
        ({"step": stepper(np.ones((1, 2), "f4"))}, "closes over differs"),
        ({"step": lambda key, state, phi: STEP(key, state, phi**2)}, "the model"),
        ({"start": START + 1}, "starting point differs"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_left_alone(path, change, difference):
    sample(checkpoint=path, max_steps=20)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=difference):
        sample(checkpoint=path, capacity=150, **change)
    assert path.read_bytes() == before


def newer(path):
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(members["jaxdiag_run"].tobytes()) | {"version": 3}
    np.savez(path, **members | {"jaxdiag_run": np.frombuffer(json.dumps(header).encode(), "u1")})


def flipped(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"draws/a/b.npy") + 300] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "Upgrade jaxdiag"),
        (flipped, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: np.savez(path, x=START), "holds no saved run"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(path, spoil, message):
    sample(checkpoint=path, max_steps=20)
    spoil(path)
    before = path.read_bytes()
    for call in (lambda: jd.load(path), lambda: sample(checkpoint=path)):
        with pytest.raises(ValueError, match=message):
            call()
    assert path.read_bytes() == before


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
def test_a_failure_of_the_machine_is_not_blamed_on_the_file(path, error):
    sample(checkpoint=path, max_steps=20)
    with mock.patch("numpy.lib.format.read_array", side_effect=error):
        for call in (lambda: jd.load(path), lambda: sample(checkpoint=path)):
            with pytest.raises(type(error)):
                call()
    failure = mock.patch.object(tree, "decode", side_effect=TypeError)
    with failure, pytest.raises(ValueError, match="Keep it") as caught:
        jd.load(path)
    assert "damaged" not in str(caught.value)
    flipped(path)
    with pytest.raises(ValueError, match="damaged") as caught:
        jd.load(path)
    assert "delete" not in str(caught.value).lower()


@pytest.mark.slow
def test_a_checkpoint_in_use_is_refused_to_all_others(path):
    other = (
        "import sys, jax, jaxdiag\n"
        "jaxdiag.sample_until(jax.random.key(0), lambda key, x: (x, None), jax.numpy.zeros(4),"
        " checkpoint=sys.argv[1])"
    )
    earlier, errors = sample(max_steps=20), []

    def intrude():
        child = subprocess.run([sys.executable, "-c", other, path], capture_output=True, text=True)
        errors.append(child.stderr)
        for call in (lambda: sample(checkpoint=path), lambda: earlier.save(path)):
            with pytest.raises(OSError, match="Another call") as caught:
                call()
            errors.append(str(caught.value))

    with after_slices(3, intrude):
        run = sample(checkpoint=path)
    assert ["is writing to this checkpoint" in x for x in errors] == [True] * 3
    assert_identical(jd.load(path), run)
    assert_identical(sample(checkpoint=path), run)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    "write", [lambda path: np.savez(path, x=START), lambda path: path.write_text("a thesis")]
)
def test_only_a_saved_run_is_overwritten(path, write):
    write(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="no saved run"):
        sample(max_steps=20).save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


def test_saving_again_keeps_the_mode_and_syncs_the_folder(path):
    sample(max_steps=20).save(path)
    path.chmod(0o600)
    synced = []
    with mock.patch("os.fsync", lambda descriptor: synced.append(os.fstat(descriptor))):
        sample(max_steps=30).save(path)
    assert [x.st_ino for x in synced] == [path.stat().st_ino, path.parent.stat().st_ino]
    assert [x.st_mode & 0o777 for x in (synced[0], path.stat())] == [0o600] * 2
    assert jd.load(path).num_steps == 30


def test_a_checkpoint_of_another_kind_of_device_is_taken_up(path):
    with mock.patch.object(fingerprint, "_versions", return_value=("elsewhere",)):
        sample(checkpoint=path, max_steps=60)
    with pytest.raises(ValueError, match="the model"):
        sample(checkpoint=path, step=stepper(np.ones((1, 2), "f4")))
    assert_identical(sample(checkpoint=path), sample())


def test_a_full_disk_loses_neither_the_run_nor_the_last_file(path):
    sample(checkpoint=path, max_steps=20)
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        with pytest.warns(UserWarning, match="No space left") as caught:
            run = sample(checkpoint=path, checkpoint_every=0)
        with pytest.raises(OSError, match="No space left"):
            run.save(path)
    assert_identical(run, sample())
    assert (len(caught), jd.load(path).num_steps, os.listdir(path.parent)) == (1, 20, [path.name])


@pytest.mark.parametrize("name", ["missing/run.npz", "."])
def test_a_bad_path_is_reported_before_any_step(tmp_path, name):
    with pytest.raises(OSError, match="checkpoint cannot be written"):
        sample(step=None, checkpoint=tmp_path / name)
