import gzip
import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag.io import read

WALKERS = np.random.default_rng(0).normal(size=(6, 50, 2)) + 3 * np.arange(6)[:, None, None]
POSTERIOR = {"m": WALKERS[:, 10:, 0].ravel(), "c": WALKERS[:, 10:, 1].ravel()}


@pytest.fixture(params=["json", "gzip", "hdf5"])
def result(request, write):
    def result(sampler, walkers=None, **options):
        plain = {"sampler": sampler, "search_parameter_keys": ["m", "c"], "nburn": 10}
        if request.param == "hdf5":
            with h5py.File(path := write(b"", "result.hdf5"), "w") as file:
                file.update(plain, walkers="__none__" if walkers is None else walkers)
                file.create_group("posterior").update(POSTERIOR)
                file.create_group("sampler_kwargs").update(options)
            return path
        columns = {name: x.tolist() for name, x in POSTERIOR.items()}
        array = None if walkers is None else {"__array__": True, "content": walkers.tolist()}
        frame = {"__dataframe__": True, "content": columns}
        fields = plain | {"posterior": frame, "walkers": array, "sampler_kwargs": options}
        if request.param == "json":
            return write(json.dumps(fields, indent=2))
        return write(gzip.compress(json.dumps(fields).encode()))

    return result


@pytest.mark.parametrize(
    ("sampler", "walkers"),
    [
        ("emcee", WALKERS),
        ("zeus", WALKERS.swapaxes(0, 1)),
        ("ptemcee", np.stack([WALKERS, 9 * WALKERS])),
        ("ptemcee", None),
    ],
)
def test_ensembles_are_read_by_walker(result, sampler, walkers):
    chains = read(result(sampler, walkers, nwalkers=6))
    assert chains.names == ["m", "c"]
    assert_array_equal(chains.values, WALKERS[:, 10:])


def test_a_single_chain(result):
    assert_array_equal(read(result("bilby_mcmc"))["c"], [POSTERIOR["c"]])


def test_other_samplers_are_refused_by_name(result, refused):
    assert "nested sampling (dynesty), so it is not a Markov chain" in refused(result("dynesty"))
    assert "'novel', which is not known to give a Markov chain" in refused(result("novel"))


def test_damaged_results(write, refused):
    assert "cut off" in refused(write('{"sampler": "emcee", "posterior": {"m": [1.5, '))
    assert "lacks the draws" in refused(write('{"sampler": "emcee", "posterior": null}'))
