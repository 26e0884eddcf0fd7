import io

import numpy as np
import pandas as pd
import pytest

from jaxdiag.io import read
from jaxdiag.io._in_memory import as_chains

YAML = "params:\n  temperature:\n    value: 7\nsampler:\n  mcmc:\n    temperature: 2 # hot\n"


def columns(temperature, seed=0):
    """cobaya's columns for a standard normal posterior."""
    r = np.random.default_rng(seed)
    a = r.normal(size=4000) * np.sqrt(temperature)
    return {
        "weight": r.geometric(0.6, 4000),
        "minuslogpost": (3 + a**2 / 2) / temperature,
        "a": a,
        "minuslogprior": np.full(4000, 3),
        "chi2": a**2,
    }


def text(columns, width=None, has_header=True):
    header = " ".join(list(columns)[:width]) * has_header
    rows = np.column_stack(list(columns.values())[:width])
    np.savetxt(file := io.StringIO(), rows, "%.8g", header=header)
    return file.getvalue()


def assert_is_the_posterior(chains):
    weights = np.exp(chains.log_weights)
    assert np.average(chains["a"] ** 2, weights=weights) == pytest.approx(1, abs=0.08)
    assert "temperature of 2" in chains.remarks[-1]


def test_cobayas_columns_show_the_temperature(write):
    assert_is_the_posterior(read(write(text(columns(2)))))
    assert_is_the_posterior(as_chains(pd.DataFrame(columns(2))))
    assert read(write(text(columns(1)))).log_weights is None


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("run.updated.yaml", YAML),
        ("run.input.yaml", "sampler: {mcmc: {temperature: 2.0, seed: 1}}\r\n"),
        ("run.properties.ini", "temperature=2\n"),
        ("run.inputparams", "action = 0\ntemperature = 2\n"),
    ],
)
def test_the_settings_beside_state_the_temperature(write, name, settings):
    write(settings, name)
    write("a\n", "run.paramnames")
    assert_is_the_posterior(read(write(text(columns(2), 3), "run.1.txt")))
    assert_is_the_posterior(read(write(text(columns(2), 3, has_header=False), "run_1.txt")))


def test_a_temperature_adds_to_importance_weights(write):
    tilted = columns(2)
    tilted["weight"] = np.exp(tilted["a"] / 2)  # moves the mean to 1/2
    chains = read(write(text(tilted)))
    mean = np.average(chains["a"], weights=np.exp(chains.log_weights))
    assert mean == pytest.approx(0.5, abs=0.06)


def test_temperatures_that_are_not_the_samplers(write):
    write(f"{YAML}post:\n  suffix: cooled\n", "run.updated.yaml")
    assert read(write(text(columns(1)), "run.1.txt")).log_weights is None
    assert read(write("# temperature = 300\nenergy,a\n1.5,2\n")).log_weights is None


def test_temperatures_that_cannot_be_used(write, refused):
    hot, cold = write(text(columns(2)), "hot"), write(text(columns(1, seed=1)), "run.1.txt")
    assert "one temperature at a time" in refused(hot, cold)
    write(YAML, "run.updated.yaml")
    assert "stated temperature is 2, but its log posterior has one of 1" in refused(cold)
    assert "temperature of 2, and has no" in refused(write("weight a\n1 0.5\n", "run.2.txt"))
