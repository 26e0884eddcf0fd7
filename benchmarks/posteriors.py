"""Posteriors for the benchmark of `sample`, as NumPyro models with their data.

Five come from posteriordb, if the variable POSTERIORDB names a copy of it. The rest have simulated
data, with the scales and correlations that data have when nobody has standardised them.
"""

import json
import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.distributions import constraints
from scipy.signal import lfilter

DATABASE = Path(os.environ.get("POSTERIORDB", "posteriordb")) / "posterior_database"
EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def flat(name, shape=(), support=constraints.real):
    return sample(name, dist.ImproperUniform(support, (), shape))


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta):
    alpha = sample("alpha", dist.Normal(pmualpha, psalpha))
    beta = sample("beta", dist.Normal(pmubeta, psbeta))
    sample("y", dist.Normal(alpha + beta * x, flat("sigma", (), constraints.positive)), obs=y)


def kidiq(kid_score, mom_hs, mom_iq):
    beta = flat("beta", (4,))
    mean = beta[0] + beta[1] * mom_hs + beta[2] * mom_iq + beta[3] * mom_hs * mom_iq
    sample("kid_score", dist.Normal(mean, sample("sigma", dist.HalfCauchy(2.5))), obs=kid_score)


def non_centred_schools(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = deterministic("theta", mu + tau * sample("z", dist.Normal().expand(y.shape)))
    sample("y", dist.Normal(theta, sigma), obs=y)


def centred_schools(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau).expand(y.shape)), sigma), obs=y)


def gauss_mix(y):
    mu = flat("mu", (2,), constraints.ordered_vector)
    sigma = sample("sigma", dist.HalfNormal(2).expand((2,)))
    theta = sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[i], sigma[i]).log_prob(y) for i in range(2))
    mixed = jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second)
    numpyro.factor("y", mixed.sum() + dist.Normal(0, 2).log_prob(mu).sum())


def gp_poisson(x, k):
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    cov = alpha**2 * jnp.exp(-(((x[:, None] - x) / rho) ** 2) / 2) + 1e-10 * jnp.eye(len(x))
    white = sample("f_tilde", dist.Normal().expand(x.shape))
    f = deterministic("f", jnp.linalg.cholesky(cov) @ white)
    numpyro.factor("k", jnp.sum(k * f - jnp.exp(f)))


def linear(x, y):
    mean = x @ flat("beta", x.shape[1:])
    sample("y", dist.Normal(mean, flat("sigma", (), constraints.positive)), obs=y)


def logistic(x, y):
    beta = sample("beta", dist.Normal(0, 5).expand(x.shape[1:]))
    sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def poisson(x, y):
    log_rate = x @ sample("beta", dist.Normal(0, 10).expand(x.shape[1:]))
    numpyro.factor("y", jnp.sum(y * log_rate - jnp.exp(log_rate)))


def varying_intercepts(x, group, y, size):
    tau, sigma = sample("tau", dist.HalfNormal(2)), sample("sigma", dist.HalfNormal(2))
    beta = sample("beta", dist.Normal(0, 10).expand((2,)))
    z = sample("z", dist.Normal().expand(size.shape))
    sample("y", dist.Normal(beta[0] + beta[1] * x + tau * z[group], sigma), obs=y)


def radon(floor, county, y, size):
    """Intercepts and slopes that vary over the counties, non-centred: 175-D for 85 of them."""
    mean = sample("mean", dist.Normal(0, 10).expand((2,)))
    scale = sample("scale", dist.HalfNormal(1).expand((2,)))
    effects = mean + scale * sample("z", dist.Normal().expand((*size.shape, 2)))
    expected = effects[county, 0] + effects[county, 1] * floor
    sample("y", dist.Normal(expected, sample("sigma", dist.HalfNormal(1))), obs=y)


def growth(age, length):
    limit, gap = sample("limit", dist.Normal(0, 10)), sample("gap", dist.HalfNormal(10))
    curve = limit - gap * sample("rate", dist.Uniform(0.5, 1)) ** age
    sample("length", dist.Normal(curve, sample("sigma", dist.HalfNormal(1))), obs=length)


def arma(y):
    mu = sample("mu", dist.Normal(0, 10))
    phi, theta = sample("phi", dist.Normal(0, 2)), sample("theta", dist.Normal(0, 2))

    def next_error(error, surprise):
        return (surprise - theta * error,) * 2

    errors = jax.lax.scan(next_error, 0.0, y[1:] - mu - phi * y[:-1])[1]
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    numpyro.factor("y", dist.Normal(0, sigma).log_prob(errors).sum())


def garch(y):
    mu, base = flat("mu"), flat("base", (), constraints.positive)
    shock, share = sample("shock", dist.Uniform()), sample("share", dist.Uniform())

    def next_variance(variance, value):
        return base + shock * (value - mu) ** 2 + share * (1 - shock) * variance, variance

    variances = jax.lax.scan(next_variance, 0.25, y)[1]
    numpyro.factor("y", dist.Normal(mu, jnp.sqrt(variances)).log_prob(y).sum() + jnp.log1p(-shock))


def volatility(y):
    step = sample("step", dist.HalfNormal(0.2))
    walk = jnp.cumsum(sample("z", dist.Normal().expand(y.shape)))
    sample("y", dist.Normal(0, jnp.exp(sample("level", dist.Normal(0, 5)) + step * walk)), obs=y)


def simulated(seed=0):
    """Each name's model and data."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal

    def design(*columns):
        return np.column_stack([np.ones(len(columns[0])), *columns])

    def correlated(rows, columns, rho):
        return rho**0.5 * normal((rows, 1)) + (1 - rho) ** 0.5 * normal((rows, columns))

    height, male = 67 + 4 * normal(1000), rng.random(1000) < 0.5
    incomes = design(height, male, height * male)
    wide = design(correlated(2000, 25, 0.95) * np.logspace(-1, 1, 25) + 2)
    many = design(correlated(800, 99, 0.5))
    counts = design(rng.uniform(20, 70, 300), normal((300, 2)))
    series = lfilter([1], [1, -0.7, -0.4, -0.1, 0.05, 0.25], 0.15 * normal(205))
    lags = design(*(series[5 - lag : -lag] for lag in range(1, 6)))
    group, x = rng.integers(60, size=700), normal(700)
    returns, variance = [], 0.25
    for shock in normal(200):
        returns.append(5 + variance**0.5 * shock)
        variance = 1.2 + 0.5 * variance * shock**2 + 0.3 * variance
    cases = {
        "incomes in dollars": (
            linear,
            incomes,
            incomes @ [-2e4, 600, -3e3, 200] + 2e4 * normal(1000),
        ),
        "collinear regression": (linear, wide, wide @ normal(26) + 0.1 * normal(2000)),
        "logistic regression": (logistic, many, rng.logistic(many @ normal(100) / 8) > 0),
        "Poisson regression": (poisson, counts, rng.poisson(np.exp(counts @ [0, 0.03, 0.4, -0.2]))),
        "varying intercepts": (
            varying_intercepts,
            *(x, group, 1 + x + 0.5 * normal(60)[group] + normal(700), np.bincount(group)),
        ),
        "AR(5)": (linear, lags, series[5:]),
        "ARMA(1, 1)": (arma, lfilter([1, 0.1], [1, -0.9], 0.2 * normal(200))),
        "GARCH(1, 1)": (garch, np.array(returns)),
        "stochastic volatility": (volatility, np.exp(np.cumsum(0.1 * normal(100))) * normal(100)),
    }
    county = np.r_[np.arange(85), rng.choice(85, 834, p=rng.dirichlet(np.full(85, 0.7)))]
    floor, (level, slope) = rng.random(919) < 0.17, 0.33 * normal((2, 85))[:, county]
    log_radon = 1.46 + level + (slope - 0.68) * floor + 0.75 * normal(919)
    age = np.sort(rng.uniform(1, 32, 40))
    cases |= {
        "eight schools": (non_centred_schools, EFFECT, ERROR),
        "radon": (radon, floor.astype(float), county, log_radon, np.bincount(county)),
        "growth curve": (growth, age, 2.65 - 0.97 * 0.86**age + 0.1 * normal(40)),
    }
    return {name: (model, tuple(data)) for name, (model, *data) in cases.items()}


_PUBLISHED = {
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "kidiq-kidscore_interaction": kidiq,
    "eight_schools-eight_schools_noncentered": non_centred_schools,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "gp_pois_regr-gp_pois_regr": gp_poisson,
}


def published():
    """The same for posteriordb, or nothing if it is absent."""
    found = _PUBLISHED if DATABASE.exists() else {}
    return {
        name: (model, arguments(name.partition("-")[0], model, float))
        for name, model in found.items()
    }


def arguments(data_set, model, dtype=None):
    """Those of `model`, by their names."""
    data = _unzipped(DATABASE / "data/data", data_set)
    names = model.__code__.co_varnames[: model.__code__.co_argcount]
    return tuple(np.asarray(data[name], dtype) for name in names)


def reference_draws(name):
    """By Stan's names, such as `beta[1]`."""
    chains = _unzipped(DATABASE / "reference_posteriors/draws/draws", name)
    return {key: np.concatenate([chain[key] for chain in chains]) for key in chains[0]}


def _unzipped(folder, name):
    with zipfile.ZipFile(folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))
