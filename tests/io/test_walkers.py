import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxdiag import rhat
from jaxdiag._draws.sampler_columns import log_density_name
from jaxdiag.io import read

NAMES = ["cosmological_parameters--omega_m", "cosmological_parameters--h0"]
WALKERS = np.random.default_rng(0).normal(size=(32, 100, 4)).round(6)
WALKERS[::2, :, :2] += 3


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows.reshape(-1, 4).tolist())


def cosmosis(rows, sampler="emcee", walkers="#walkers=32\n"):
    names = "\t".join([*NAMES, "prior", "post"])
    settings = f"#sampler={sampler}\n#n_varied=2\n## [emcee]\n## walkers = 64\n## \n{walkers}"
    return f"#{names}\n{settings}#nsteps=5\n{lines(rows)}#complete=True\n"


def test_cosmosis_is_read_by_walker(write):
    chains = read(write(cosmosis(WALKERS.swapaxes(0, 1))))
    assert (chains.names, list(chains.stats)) == (NAMES, ["prior", "post"])
    assert_array_equal(chains.values, WALKERS[..., :2])
    assert_array_equal(chains[log_density_name(chains.stats)], WALKERS[..., 3])
    assert (rhat(chains) > 1.5).all()
    assert "burn-in" in chains.remarks[-1]


def test_an_unfinished_step_is_dropped(write):
    chains = read(write(cosmosis(WALKERS.swapaxes(0, 1).reshape(-1, 4)[:-5])))
    assert_array_equal(chains.values, WALKERS[:, :-1, :2])
    assert "only 27 walkers" in chains.remarks[1]


def test_the_settings_of_an_unused_sampler_do_not_count(write):
    chains = read(write(cosmosis(WALKERS[0], "metropolis", walkers="")))
    assert chains.names == NAMES
    assert_array_equal(chains.values, WALKERS[:1, :, :2])


@pytest.mark.parametrize("rows", [WALKERS, WALKERS.swapaxes(0, 1)], ids=["by walker", "by step"])
def test_the_draws_show_the_order_of_stated_walkers(write, rows):
    chains = read(write(f"# nwalkers: 32\n# a\tb\tc\td\n{lines(rows)}"))
    assert_array_equal(chains.values, WALKERS)


def test_walkers_that_do_not_fit(write, refused):
    assert "32 walkers, but has 5 rows" in refused(write(cosmosis(WALKERS[0, :5])))
    by_walker = lines(WALKERS.reshape(-1, 4)[:-5])
    assert "do not divide" in refused(write(f"# nwalkers = 32\n{by_walker}"))


@pytest.mark.parametrize("sampler", ["multinest", "nautilus", "grid", "maxlike", "apriori"])
def test_cosmosis_samplers_that_are_no_mcmc(write, refused, sampler):
    message = refused(write(cosmosis(WALKERS[0], sampler, walkers="")))
    assert sampler in message
    assert "not a Markov chain" in message
