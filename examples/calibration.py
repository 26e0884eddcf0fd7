"""Simulation-based calibration finds a slip in a model's code.

The simulator is written apart from the model. The slip is a variance where an sd belongs.
"""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxdiag as jd

X = np.linspace(-1, 1, 20)
NOISE_VARIANCE = 0.25


def line(x, y, noise):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    numpyro.sample("y", dist.Normal(intercept + slope * x, noise), obs=y)


def simulate(noise, key):
    """True parameters, and the model for data from them."""
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    intercept, slope = rng.normal(0, 2, size=2)
    y = rng.normal(intercept + slope * X, np.sqrt(NOISE_VARIANCE))
    return {"intercept": intercept, "slope": slope}, jd.numpyro_model(line, X, y, noise)


if __name__ == "__main__":
    result = jd.calibrate(0, None, simulate=partial(simulate, NOISE_VARIANCE))
    print(result)
    jd.plots.calibration(result).savefig("calibration.png")
    print("\nWrote calibration.png")
