"""Writes the files of one release. They stand for users' own, so it never rewrites one.

    PYTHONPATH=<checkout of fa31061> JAX_ENABLE_X64=1 python tests/stored/write.py fa31061 ARCHIVE

It runs on that release's code, and adds an archive with whatever the folder still lacks.

| file in `RELEASE/BITS/`, or in an archive there | contents |
| --- | --- |
| `NAME.pickle`, `NAME.npz` | the result of `calls.NAME()`, and its flattened leaves |
| `NAME_warming.*` | the same call, stopped in its warm-up |
| `NAME.saved.npz`, `NAME.checkpoint.npz` | from `run.save`, and from `checkpoint=` |
| `shown*.json` | the text and the attributes that the release itself gave for each run |
"""

import json
import pickle
import signal
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import calls
import jax
import numpy as np

import jaxdiag as jd

BITS = "64" if jax.config.jax_enable_x64 else "32"
FOLDER = Path(__file__).parent / sys.argv[1] / BITS
SHOWN = ("draws", "stats", "info", "ebfmi", "num_divergent", "num_steps", "thin", "stop")
SHOWN += ("converged", "reliable")


def store(scratch, name, call, **options):
    if (earlier := FOLDER / f"{name}.pickle").exists():
        return pickle.loads(earlier.read_bytes())
    made = call(**options)
    (scratch / f"{name}.pickle").write_bytes(pickle.dumps(made))
    if name != "results":
        np.savez(scratch / f"{name}.npz", *map(as_array, jax.tree.leaves(made)))
    return made


def as_array(leaf):
    is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def shown(run):
    fields = {name: getattr(run, name) for name in SHOWN if hasattr(run, name)}
    return jax.tree.map(lambda x: as_array(x).tolist(), fields) | {"text": str(run)}


def stopped_in_warm_up(call):
    def one_slice(watch, pace, take, *limit):
        taken = take(23)
        signal.raise_signal(signal.SIGINT)
        watch.look()
        return taken

    def stopped(**options):
        with mock.patch("jaxdiag._sampling.watch.Watch.timed", one_slice):
            run = call(on_interrupt="return", **options)
        assert run.unfinished.num_steps > 0
        return run

    return stopped


def is_wanted(name):
    for path in FOLDER.glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            if f"{name}.pickle" in archive.getnames():
                return False
    return True


def main(scratch):
    FOLDER.mkdir(parents=True, exist_ok=True)
    is_first = not hasattr(jd, "load")
    others = ["monitor", "mixed_monitor", "verdict", "results"]
    names, warmed = ["plain", "mixed", "spoiled"], ["of_blackjax", "of_numpyro"]
    if not is_first:
        others += ["thorough_verdict"]
        names += ["thorough"]
        warmed += ["of_density", "of_model"]
    for name in filter(is_wanted, others):
        store(scratch, name, getattr(calls, name))
    runs, texts = {name: getattr(calls, name) for name in names + warmed}, {}
    runs |= {f"{x}_warming": stopped_in_warm_up(runs[x]) for x in warmed if not is_first}
    for name in filter(is_wanted, runs):
        options = {} if is_first else {"checkpoint": scratch / f"{name}.checkpoint.npz"}
        run = store(scratch, name, runs[name], **options)
        texts[name] = shown(run)
        if not is_first:
            run.save(scratch / f"{name}.saved.npz")
    (scratch / f"shown_{sys.argv[2]}.json").write_text(json.dumps(texts))
    with tarfile.open(FOLDER / f"{sys.argv[2]}.tar.xz", "x:xz") as archive:
        for path in sorted(scratch.iterdir()):
            archive.add(path, path.name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
