"""PyMC models with simulated data, one for each feature that a bridge to JAX could get wrong."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import jaxdiag as jd

MODELS = {}


def listed(build):
    """The model is built within a context, from a generator of its own."""

    def model(seed=0):
        with pm.Model() as built, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Data in .* contains missing values")
            build(np.random.default_rng(seed))
        return built

    MODELS[build.__name__] = model
    return model


@listed
def linear(rng):
    pm.modelcontext(None).add_coords({"feature": ["age", "dose", "weight"], "row": range(100, 200)})
    features = rng.normal(size=(100, 3))
    x = pm.Data("x", features, dims=("row", "feature"))
    y = pm.Data("response", rng.normal(1 + features @ [2, 0, -1], 0.7), dims="row")
    slopes = pm.Normal("slopes", 0, 5, dims="feature")
    sigma = pm.HalfNormal("sigma", 2)
    pm.Deterministic("variance", sigma**2)
    pm.Normal("y", pm.Normal("intercept", 0, 5) + x @ slopes, sigma, observed=y, dims="row")


@listed
def logistic(rng):
    x = rng.normal(size=(300, 5))
    y = rng.random(300) < 1 / (1 + np.exp(-x @ [2, -1, 0.5, 0, 0]))
    pm.Bernoulli("y", logit_p=x @ pm.StudentT("slopes", nu=4, sigma=2.5, shape=5), observed=y)


@listed
def counts(rng):
    group = rng.integers(6, size=200)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(1.5 + rng.normal(0, 0.5, 6)[group])))
    effects = pm.ZeroSumNormal("effects", pm.HalfNormal("spread", 1), shape=6)
    mean = pm.math.exp(pm.Normal("level", 0, 2) + effects[pm.Data("group", group)])
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.3), observed=y)


@listed
def eight_schools(rng):
    pm.modelcontext(None).add_coord("school", list("ABCDEFGH"))
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), dims="school")
    y, errors = [28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    pm.Normal("y", theta, errors, observed=y, dims="school")


@listed
def varying_intercepts(rng):
    county, floor = rng.integers(40, size=600), rng.integers(2, size=600)
    y = rng.normal(rng.normal(1.5, 0.6, 40)[county] - 0.6 * floor, 0.7)
    levels = pm.Normal("levels", pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 2), shape=40)
    mean = levels[county] + pm.Normal("slope", 0, 5) * floor
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)


@listed
def dirichlet(rng):
    shares = pm.Dirichlet("shares", np.array([1.0, 2, 3, 4]))
    pm.Multinomial("y", 20, shares, observed=rng.multinomial(20, [0.4, 0.3, 0.2, 0.1], size=5))


@listed
def ordered(rng):
    x = rng.normal(size=200)
    y = np.digitize(1.2 * x + rng.logistic(size=200), [-1.5, 0, 1.5])
    transform = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", 0, 3, shape=3, transform=transform, initval=[-1, 0, 1])
    pm.OrderedLogistic("y", pm.Normal("slope", 0, 2) * x, cuts, observed=y, compute_p=False)


@listed
def lkj(rng):
    group, x = np.repeat(np.arange(12), 20), rng.normal(size=240)
    truth = rng.multivariate_normal([1, -1], [[1, 0.4], [0.4, 0.6]], size=12)
    y = rng.normal(truth[group, 0] + truth[group, 1] * x, 0.5)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    lines = pm.MvNormal("lines", pm.Normal("mean", 0, 3, shape=2), chol=factor, shape=(12, 2))
    pm.Normal("y", lines[group, 0] + lines[group, 1] * x, pm.HalfNormal("sigma", 1), observed=y)


@listed
def missing(rng):
    x = rng.normal(1, 2, 60)
    y, seen = rng.normal(0.8 * x, 1), np.where(np.arange(60) % 10, x, np.nan)
    filled = pm.Normal("x", pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 3), observed=seen)
    pm.Normal("y", pm.Normal("slope", 0, 2) * filled, pm.HalfNormal("sigma", 2), observed=y)


@listed
def potential(rng):
    times = rng.exponential(2, 80)
    rate = pm.Gamma("rate", 2, 2)
    pm.Exponential("y", rate, observed=times[times < 3])
    pm.Potential("censored", -3 * rate * np.sum(times >= 3))


@listed
def scan(rng):
    y = np.cumsum(rng.normal(0, 0.5, 100)) + rng.normal(size=100)
    weight = pm.Beta("weight", 2, 2)
    levels = pytensor.scan(
        lambda seen, level, weight: level + weight * (seen - level),
        sequences=pt.as_tensor(y[:-1]),
        outputs_info=pm.Normal("first", 0, 2),
        non_sequences=weight,
        return_updates=False,
    )
    pm.Normal("y", levels, pm.HalfNormal("sigma", 2), observed=y[1:])


@listed
def truncated(rng):
    y = rng.normal(1, 1.5, 300)
    mu, sigma = pm.Normal("mu", 0, 3), pm.HalfNormal("sigma", 3)
    pm.TruncatedNormal("y", mu, sigma, lower=-1, observed=y[y > -1])


@listed
def random_walk(rng):
    y = rng.poisson(np.exp(2 + np.cumsum(rng.normal(0, 0.25, 40))))
    first = pm.Normal.dist(2, 1)
    walk = pm.GaussianRandomWalk(
        "walk", 0.01, pm.HalfNormal("step", 0.5), init_dist=first, steps=39
    )
    pm.Poisson("y", pm.math.exp(walk), observed=y)


def largest_disagreement(ours, theirs):
    """Of the means and the mean absolute deviations in `theirs`, in standard errors."""
    scores = []
    for name, other in theirs.items():
        pair = [np.reshape(x, (*x.shape[:2], -1)).astype(float) for x in (ours[name], other)]
        centre, varies = pair[1].mean(axis=(0, 1)), pair[1].std(axis=(0, 1)) > 1e-9
        np.testing.assert_allclose(pair[0][..., ~varies].mean(axis=(0, 1)), centre[~varies], 1e-6)
        for moment in (np.positive, np.abs) if varies.any() else ():
            first, second = (moment(x - centre)[..., varies] for x in pair)
            error = np.hypot(jd.mcse_mean(first), jd.mcse_mean(second))
            scores.append(np.max(abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / error))
    return float(np.max(scores))
