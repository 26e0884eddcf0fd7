"""A NumPyro regression with an intercept and a slope for each group, from `sample` to `loo`."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxdiag as jd

NUM_GROUPS = 8


def model(group, x, y, num_groups):
    mean = numpyro.sample("mean", dist.Normal(0, 5).expand([2]).to_event())
    spread = numpyro.sample("spread", dist.HalfNormal(2).expand([2]).to_event())
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    with numpyro.plate("groups", num_groups):
        line = numpyro.sample("line", dist.Normal(mean, spread).to_event(1))
    with numpyro.plate("point", len(x)):
        numpyro.sample("y", dist.Normal(line[group, 0] + line[group, 1] * x, noise), obs=y)


def simulate(seed=0):
    """The group, x and y of 400 observations, whose noise has an sd of 0.5."""
    rng = np.random.default_rng(seed)
    lines = rng.normal([1.0, -2.0], [1.0, 0.7], (NUM_GROUPS, 2))
    group, x = rng.integers(NUM_GROUPS, size=400), rng.normal(size=400)
    return group, x, rng.normal(lines[group, 0] + lines[group, 1] * x, 0.5)


def fit(data):
    return jd.sample(0, jd.numpyro_model(model, *data, NUM_GROUPS))


if __name__ == "__main__":
    group, x, y = simulate()
    run = fit((group, x, y))
    print(run, "", run.summary(variables=["mean", "spread", "noise"]), sep="\n")
    figure = jd.plots.overview(run, variables=["spread", "noise"])  # a notebook shows it

    labels = {"groups": list("ABCDEFGH")}
    data = run.to_arviz(coords=labels, log_likelihood=True, posterior_predictive=True)
    low, high = np.quantile(data["posterior_predictive"]["y"], [0.05, 0.95], axis=(0, 1))
    coverage = np.mean((low < y) & (y < high))
    print(f"\nThe 90% predictive intervals hold {coverage:.0%} of the observations.\n")

    loo = az.loo(data)
    print(loo)
