import io

import numpy as np
import pandas as pd
import pytest

from jaxdiag.io import ReadError, read
from jaxdiag.io._in_memory import as_chains

NUM_LIVE = 50


def nested_run():
    """Exact nested sampling of a 2-D normal under a flat prior on a disc of radius 10."""
    r = np.random.default_rng(0)
    log_volume = -np.cumsum(r.exponential(1 / NUM_LIVE, 500))
    radius, angle = 10 * np.exp(log_volume / 2), r.uniform(0, 2 * np.pi, 500)
    logl = -(radius**2) / 2
    logwt = logl - np.arange(500) / NUM_LIVE
    return radius * np.cos(angle), radius * np.sin(angle), logl, logwt


A, B, LOGL, LOGWT = nested_run()
WEIGHT = np.exp(LOGWT) / np.exp(LOGWT).sum()
BIRTH = np.concatenate([np.full(NUM_LIVE, -1e30), LOGL[:-NUM_LIVE]])
SHUFFLED = np.random.default_rng(0).permutation(500)


def table(*columns, header=""):
    np.savetxt(file := io.StringIO(), np.column_stack(columns), header=header)
    return file.getvalue()


FILES = {
    "dead points": ("run_dead.txt", table(LOGL, A, B)),
    "renamed dead and birth": ("points.txt", table(A, B, LOGL, BIRTH)),
    "weighted posterior": ("run.txt", table(WEIGHT, -2 * LOGL, A, B)),
    "unsorted live points": ("ev", table(A, B, np.append(LOGL[:-20], LOGL[:-21:-1]))),
    "resampled": ("run-post_equal_weights.dat", table(A[SHUFFLED], B[SHUFFLED], LOGL[SHUFFLED])),
    "named likelihood": ("run.csv", table(A, B, LOGL, LOGWT, header="a b logl logwt")),
    "only weights": ("run.csv", table(A, B, WEIGHT, header="a b weight")),
    "only log weights": ("run.csv", table(A, B, LOGWT, header="a b log_weight")),
    "anesthetic": (
        "run.csv",
        ",,a,logL,logL_birth,nlive\nlabels,,$a$,$L$,$L_b$,$n$\n,weights,,,,\n"
        "0,0.1,0.5,-9.5,-inf,2\n1,0.9,0.2,-3.5,-inf,1\n",
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_nested_sampling_is_refused(write, refused, kind):
    name, content = FILES[kind]
    write("a\nb\n", "run.paramnames")
    message = refused(write(content, name))
    assert "nested sampling" in message
    assert "not a Markov chain" in message


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("run_dead-birth.txt", ""),
        ("run.properties.ini", "sampler = nested\n"),
        ("run.updated.yaml", "params: {}\nsampler:\n  polychord:\n    nlive: 50\n"),
    ],
)
def test_the_files_beside_shuffled_points_tell(write, refused, name, content):
    write(content, name)
    rows = table(*(x[SHUFFLED] for x in (WEIGHT, -LOGL, A)), header="weight minuslogpost a")
    assert "nested sampling" in refused(write(rows, "run.txt"))


def test_dynestys_results(tmp_path, refused):
    samples, blob = np.column_stack([A, B]), np.full(500, None)
    np.savez(tmp_path / "run.npz", samples=samples, logl=LOGL, logwt=LOGWT, blob=blob)
    assert "nested sampling" in refused(tmp_path / "run.npz")
    with pytest.raises(ReadError, match="nested sampling"):
        as_chains(pd.DataFrame({"a": A, "log_likelihood": LOGL}))


def test_markov_chains_with_rising_columns_are_read(write):
    r, row = np.random.default_rng(0), np.arange(500)
    a = r.normal(size=500) + 50 * 0.8**row  # a warm-up, in which the likelihood climbs
    clock, schedule = np.cumsum(r.exponential(size=500)), 1 / (1 + row)
    assert read(write(table(clock, a, -(a**2), schedule))).values.shape == (1, 500, 4)
    named = table(a, -(a**2), r.poisson(9, 500), -(a**2) / 9, header="a logl nlive log_weight")
    assert read(write(named)).names == ["a", "logl", "nlive"]
