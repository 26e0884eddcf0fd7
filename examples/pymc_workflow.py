"""A PyMC model of counts at several sites, from data through `sample` to a check and `loo`.

Usage: python examples/pymc_workflow.py [picture.png]
"""

import sys

import arviz as az
import numpy as np
import pymc as pm

import jaxdiag as jd

SITES = ["bog", "copse", "dune", "fen", "heath", "meadow"]


def simulate(seed=0):
    """The site, the temperature and the count of 300 visits. Counts vary more than a Poisson's."""
    rng = np.random.default_rng(seed)
    site, warmth = rng.integers(len(SITES), size=300), rng.normal(size=300)
    mean = np.exp(rng.normal(2, 0.5, len(SITES))[site] + 0.4 * warmth)
    return site, warmth, rng.negative_binomial(4, 4 / (4 + mean))


def build(site, warmth, count, overdispersed):
    with pm.Model(coords={"site": SITES, "visit": range(len(count))}) as model:
        site, warmth = pm.Data("where", site, dims="visit"), pm.Data("warmth", warmth, dims="visit")
        # Write group effects in the natural, centred way. The warm-up recentres them.
        level = pm.Normal("level", pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 1), dims="site")
        rate = pm.math.exp(level[site] + pm.Normal("slope", 0, 1) * warmth)
        if overdispersed:
            shape = pm.Gamma("shape", 2, 0.2)
            pm.NegativeBinomial("count", mu=rate, alpha=shape, observed=count, dims="visit")
        else:
            pm.Poisson("count", rate, observed=count, dims="visit")
    return model


def main(picture=None):
    site, warmth, count = simulate()
    runs, exports, coverage = {}, {}, {}
    for name, overdispersed in [("Poisson", False), ("negative binomial", True)]:
        model = build(site, warmth, count, overdispersed)
        run = runs[name] = jd.sample(0, jd.pymc_model(model))
        print(f"{name}:", run, "", run.summary(variables=["mean", "spread", "slope"]), sep="\n")

        # Both runs converge. Only a predictive check can tell that one model is wrong.
        data = exports[name] = run.to_arviz(log_likelihood=True, posterior_predictive=True)
        low, high = data["posterior_predictive"]["count"].quantile([0.05, 0.95], ["chain", "draw"])
        coverage[name] = np.mean((low.values <= count) & (count <= high.values))
        print(f"\nThe 90% predictive intervals hold {coverage[name]:.0%} of the counts.\n")

    comparison = az.compare({name: az.loo(x, pointwise=True) for name, x in exports.items()})
    print(comparison)
    figure = jd.plots.overview(runs[comparison.index[0]], variables=["spread", "slope"])
    if picture:
        figure.savefig(picture, dpi=100)
    return runs, coverage, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
