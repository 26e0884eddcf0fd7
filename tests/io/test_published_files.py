"""Files that real samplers wrote. They belong to others, so they lie outside the repository."""

from pathlib import Path

import numpy as np
import pytest

from jaxdiag._draws import sampler_columns as columns
from jaxdiag.io import read

FILES = Path(__file__).resolve().parents[3] / "shared" / "files"
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="the published files are absent")

# Chains, draws, variables and sampler columns.
SHAPES = {
    "stan_csv/bernoulli": (4, 1000, 1, 7),
    "stan_csv/blocker": (2, 1000, 48, 4),
    "stan_csv/divergences": (1, 1000, 10, 7),
    "stan_csv/max_treedepth": (1, 1000, 100, 7),
    "stan_csv/not_mixing": (2, 1000, 5, 7),
    "stan_csv/thinned": (1, 1000, 1, 7),
    "stan_csv/warmup_true": (1, 1000, 1, 7),
    "stan_csv/no_draws": (1, 0, 1, 7),
    "stan_csv/fixed_param": (1, 10, 303, 2),
    "stan_csv/tuple_header": (1, 0, 39, 7),
    "stan_csv/warmup_1": (4, 100, 28, 7),
    "stan_csv/multidim": (1, 20, 63, 7),
    "stan_csv/no_parameters": (1, 100, 83, 7),
    "stan_csv/bad_unequal_draws": (2, 1000, 1, 7),
    "coda/openbugs_line": (2, 200, 3, 0),
    "coda/jags_two_chains": (2, 5000, 2, 0),
    "netcdf/centered_eight": (4, 500, 10, 17),
    "netcdf/non_centered_eight": (4, 500, 18, 16),
    "tracelog/beast2_too_short": (1, 201, 18, 0),
    "tracelog/beast2_two_runs": (2, 1001, 15, 0),
    "tracelog/revbayes_two_runs": (2, 501, 57, 0),
    "tracelog/mrbayes": (1, 101, 6, 0),
    "emcee/with_blobs": (35, 10, 7, 1),
    "csv/wide_pandas": (4, 1000, 2, 7),
    "csv/wide_julia": (1, 1000, 6, 6),
    "csv/long_julia": (20, 10, 14, 0),
    "csv/no_header": (1, 1000, 4, 0),
}
CAUSES = {
    "not_mcmc_variational": "'variational'",
    "not_mcmc_optimize": "'optimize'",
    "not_mcmc_pathfinder": "'pathfinder'",
    "bad_short_row": "line 44: the row has 7 fields",
    "bad_model_mismatch": "its model is 'foo'",
    "bad_column_mismatch": "the header has 9",
}


def paths(case):
    return sorted(path for path in (FILES / case).iterdir() if path.is_file())


@pytest.mark.parametrize("case", SHAPES)
def test_shape(case):
    chains = read(*paths(case))
    assert (*chains.values.shape, len(chains.stats)) == SHAPES[case]
    assert chains.values.dtype == np.float64


@pytest.mark.parametrize("case", CAUSES)
def test_refusal(refused, case):
    assert CAUSES[case] in refused(*paths(f"stan_csv/{case}"))


def test_published_values():
    assert read(*paths("stan_csv/bernoulli"))["theta"].mean() == pytest.approx(0.251297410482)
    assert columns.depth_limit_hits(read(*paths("stan_csv/max_treedepth"))).sum() == 424
    centered = read(*paths("netcdf/centered_eight"))
    assert columns.divergences(centered).sum(axis=1).tolist() == [4, 9, 2, 4]
    schools = read(*paths("stan_csv/divergences"))
    energy = columns.energy(schools)[0]
    assert columns.divergences(schools).sum() == 7
    assert np.mean(np.diff(energy) ** 2) / energy.var() == pytest.approx(0.26, abs=0.005)
