"""Models with group effects, as their authors wrote them, and draws to compare them with.

Those of `published` are posteriordb's. A reference is exact where the effects integrate out, and
otherwise a long run of NumPyro on a form that was reparameterised by hand.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.distributions.constraints import positive
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

from benchmarks import posteriors
from benchmarks.posteriors import EFFECT, ERROR, centred_schools, flat

NUM_EXACT = 200_000


class Case(NamedTuple):
    """`reference(*data)` gives draws by site. `scales` are the sites whose lower tails count."""

    model: Callable
    data: tuple
    scales: tuple
    reference: Callable | None


def groups(group, y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(1))
    sigma = sample("sigma", dist.HalfNormal(2))
    with plate("groups", 20):
        theta = sample("theta", dist.Normal(mu, tau))
    sample("y", dist.Normal(theta[group], sigma), obs=y)


def non_centred_groups(group, y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(1))
    theta = mu + tau * sample("z", dist.Normal().expand([20]))
    sample("y", dist.Normal(theta[group], sample("sigma", dist.HalfNormal(2))), obs=y)


def funnel():
    v = sample("v", dist.Normal(0, 3))
    sample("x", dist.Normal(0, jnp.exp(v / 2)).expand([9]))


def radon_slopes(county_idx, floor_measure, log_radon):
    def effects(name):
        mu, sigma = sample(f"mu_{name}", dist.Normal(0, 10)), half_normal(f"sigma_{name}")
        return sample(name, dist.Normal(mu, sigma).expand([85]))[county_idx - 1]

    mean = effects("alpha") + floor_measure * effects("beta")
    sample("y", dist.Normal(mean, half_normal("sigma_y")), obs=log_radon)


def radon_intercepts(county_idx, log_uppm, floor_measure, log_radon):
    mu, beta = sample("mu", dist.Normal(0, 10)), sample("beta", dist.Normal(0, 10).expand([2]))
    alpha = sample("alpha", dist.Normal(mu, half_normal("sigma_alpha")).expand([85]))
    mean = alpha[county_idx - 1] + beta[0] * log_uppm + beta[1] * floor_measure
    sample("y", dist.Normal(mean, half_normal("sigma_y")), obs=log_radon)


def seeds(n, N, x1, x2):
    alpha = sample("alpha", dist.Normal(0, 1000).expand([4]))
    sigma = numpyro.deterministic("sigma", sample("tau", dist.Gamma(1e-3, 1e-3)) ** -0.5)
    b = sample("b", dist.Normal(0, sigma).expand(n.shape))
    logits = alpha[0] + alpha[1] * x1 + alpha[2] * x2 + alpha[3] * x1 * x2 + b
    sample("n", dist.Binomial(N, logits=logits), obs=n)


def rats(rat, x, xbar, y):
    def effects(name):
        mu, sigma = sample(f"mu_{name}", dist.Normal(0, 100)), flat(f"sigma_{name}", (), positive)
        return sample(name, dist.Normal(mu, sigma).expand([30]))[rat - 1]

    mean = effects("alpha") + effects("beta") * (x - xbar)
    sample("y", dist.Normal(mean, flat("sigma_y", (), positive)), obs=y)


def correlated_slopes(group, x, y, is_centred=True):
    mu, tau = (
        sample("mu", dist.Normal(0, 5).expand([2])),
        sample("tau", dist.Exponential().expand([2])),
    )
    factor = tau[:, None] * sample("factor", dist.LKJCholesky(2, 2))
    with plate("groups", 20):
        if is_centred:
            effects = sample("effects", dist.MultivariateNormal(mu, scale_tril=factor))
        else:
            effects = mu + sample("z", dist.Normal().expand([2]).to_event()) @ factor.T
    sample("y", dist.Normal(effects[group, 0] + effects[group, 1] * x, half_normal("sigma")), obs=y)


def nested(school, room, y):
    mu = sample("mu", dist.Normal(0, 5))
    schools = sample("schools", dist.Normal(mu, half_normal("tau_school")).expand([10]))
    rooms = sample("rooms", dist.Normal(schools[school], half_normal("tau_room")))
    sample("y", dist.Normal(rooms[room], half_normal("sigma")), obs=y)


def item_response(y, is_centred=True):
    mu, sd_a, sd_b = sample("mu", dist.Normal(0, 3)), half_normal("sd_a"), half_normal("sd_b")
    with plate("items", y.shape[1]):
        a = (
            sample("a", dist.LogNormal(0, sd_a))
            if is_centred
            else sample("z", dist.LogNormal()) ** sd_a
        )
        b = sample("b", dist.Normal(mu, sd_b))
    with plate("people", y.shape[0], dim=-2):
        ability = sample("ability", dist.Normal())
    sample("y", dist.Bernoulli(logits=a * (ability - b)), obs=y)


def crossed_counts(row, column, y):
    rows = sample("rows", dist.Normal(0, half_normal("tau_row")).expand([12]))
    columns = sample("columns", dist.Normal(0, half_normal("tau_column")).expand([8]))
    rate = jnp.exp(sample("mu", dist.Normal(0, 5)) + rows[row] + columns[column])
    sample("y", dist.Poisson(rate), obs=y)


def robust_meta_analysis(y, error):
    mu, tau = sample("mu", dist.Normal(0, 5)), half_normal("tau")
    sample(
        "y", dist.Normal(sample("theta", dist.StudentT(4, mu, tau).expand(y.shape)), error), obs=y
    )


def local_level(y, is_centred=True):
    walk = random_walk(half_normal("step"), len(y), is_centred)
    sample("y", dist.Normal(sample("start", dist.Normal(0, 5)) + walk, half_normal("sigma")), obs=y)


def volatility(y, is_centred=True):
    walk = random_walk(sample("step", dist.Exponential(50)), len(y), is_centred)
    sample("y", dist.StudentT(sample("nu", dist.Exponential(0.1)), 0, jnp.exp(walk)), obs=y)


def mixture(y):
    """Its labels switch, so it is not identified."""
    mu = sample("mu", dist.Normal(0, 5).expand([2]))
    parts = dist.Normal(mu, 1).log_prob(y[:, None])
    numpyro.factor("y", jnp.logaddexp(parts[:, 0], parts[:, 1]).sum())


def half_normal(name):
    return sample(name, dist.HalfNormal(1))


def random_walk(step, length, is_centred):
    if is_centred:
        return sample("walk", dist.GaussianRandomWalk(step, length))
    return numpyro.deterministic(
        "walk", step * sample("z", dist.Normal().expand([length])).cumsum()
    )


def on_grid(log_density, **axes):
    """Draws of positive parameters, from evenly spaced points."""
    points = [x.ravel() for x in np.meshgrid(*axes.values())]
    weights = np.exp((logs := log_density(*points)) - logs.max())
    chosen = np.random.default_rng(0).choice(weights.size, NUM_EXACT, p=weights / weights.sum())
    return {name: x[chosen] for name, x in zip(axes, points, strict=True)}


def of_means(means, variances, prior_sd=5):
    """The log density of normal means around one `mu`, with that integrated out."""
    precision = prior_sd**-2 + np.sum(1 / variances, axis=-1)
    squares = np.sum(means**2 / variances, -1) - np.sum(means / variances, -1) ** 2 / precision
    return -(squares + np.log(variances).sum(axis=-1) + np.log(precision)) / 2


def exact_schools(y, sigma):
    def log_density(tau):
        return of_means(y, tau[:, None] ** 2 + sigma**2) + stats.halfcauchy.logpdf(tau, 0, 5)

    return on_grid(log_density, tau=np.arange(0.001, 200, 0.002))


def exact_groups(group, y):
    sizes = np.bincount(group)
    means = np.bincount(group, y) / sizes
    squares, freedom = np.sum((y - means[group]) ** 2), len(y) - len(sizes)

    def log_density(tau, sigma):
        within = -freedom * np.log(sigma) - squares / sigma**2 / 2
        variances = tau[:, None] ** 2 + sigma[:, None] ** 2 / sizes
        return of_means(means, variances) + within - tau**2 / 2 - sigma**2 / 8

    spread = (squares / freedom) ** 0.5 * np.exp(6 * np.array([-1, 1]) / (2 * freedom) ** 0.5)
    return on_grid(log_density, tau=np.arange(0.001, 3, 0.002), sigma=np.linspace(*spread, 300))


def exact_funnel():
    rng = np.random.default_rng(0)
    v = 3 * rng.standard_normal(NUM_EXACT)
    return {"v": v, "x": np.exp(v / 2)[:, None] * rng.standard_normal((NUM_EXACT, 9))}


def long_run(model, *sites, shape_params=()):
    """NumPyro's draws in float64, with those `sites` non-centred."""

    def reference(*data):
        config = dict.fromkeys(sites, LocScaleReparam(0, shape_params))
        kernel = NUTS(numpyro.handlers.reparam(model, config), target_accept_prob=0.95)
        with jax.enable_x64():
            mcmc = MCMC(kernel, num_warmup=1000, num_samples=20_000, progress_bar=False)
            mcmc.run(jax.random.key(0), *data)
            return jax.tree.map(np.asarray, mcmc.get_samples())

    return reference


def sparse_groups():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 2)
    y = rng.normal(rng.normal(1, 0.3, 20)[group], 1)
    return Case(groups, (group, y), ("tau",), exact_groups)


def simulated():
    rng = np.random.default_rng(1)
    normal = rng.standard_normal
    many, few = np.repeat(np.arange(20), 200), np.repeat(np.arange(20), 4)
    x, effects = normal(80), [1, 0.5] + normal((20, 2)) @ [[0.8, 0.1], [0, 0.2]]
    school, room = np.repeat(np.arange(10), 3), np.repeat(np.arange(30), 4)
    marks = (0.3 * normal(10)[school] + 0.4 * normal(30))[room] + normal(120)
    answers = np.exp(0.3 * normal(12)) * (normal((80, 1)) - normal(12)) > rng.logistic(
        size=(80, 12)
    )
    row, column = np.indices((12, 8)).reshape(2, -1)
    counts = rng.poisson(np.exp(2 + normal(12)[row] + 0.05 * normal(8)[column]))
    errors = rng.uniform(0.1, 1, 15)
    full = many, normal(20)[many] + normal(4000)
    return {
        "centred eight schools": Case(centred_schools, (EFFECT, ERROR), ("tau",), exact_schools),
        "sparse groups": sparse_groups(),
        "full groups": Case(groups, full, ("tau",), exact_groups),
        "full groups, non-centred by hand": Case(non_centred_groups, full, ("tau",), exact_groups),
        "Neal's funnel": Case(funnel, (), ("v",), exact_funnel),
        "correlated slopes": Case(
            correlated_slopes,
            (few, x, effects[few, 0] + effects[few, 1] * x + normal(80)),
            ("tau",),
            long_run(partial(correlated_slopes, is_centred=False)),
        ),
        "nested groups": Case(
            nested,
            (school, room, marks),
            ("tau_school", "tau_room"),
            long_run(nested, "schools", "rooms"),
        ),
        "item response": Case(
            item_response,
            (answers,),
            ("sd_a", "sd_b"),
            long_run(partial(item_response, is_centred=False)),
        ),
        "crossed counts": Case(
            crossed_counts,
            (row, column, counts),
            ("tau_row", "tau_column"),
            long_run(crossed_counts, "columns"),
        ),
        "robust meta-analysis": Case(
            robust_meta_analysis,
            (0.2 * rng.standard_t(4, 15) + errors * normal(15), errors),
            ("tau",),
            long_run(robust_meta_analysis, "theta", shape_params=["df"]),
        ),
        "local level": Case(
            local_level,
            (0.1 * normal(100).cumsum() + 0.7 * normal(100),),
            ("step",),
            long_run(partial(local_level, is_centred=False)),
        ),
        "stochastic volatility": Case(
            volatility,
            (np.exp(0.08 * normal(300).cumsum()) * rng.standard_t(8, 300),),
            ("step",),
            long_run(partial(volatility, is_centred=False)),
        ),
        "mixture whose labels switch": Case(
            mixture, (np.r_[normal(50) - 3, normal(50) + 3],), (), None
        ),
    }


def published():
    """Nothing, if posteriordb is absent."""
    cases = {
        "radon, intercepts and slopes": (
            "radon_mn",
            radon_slopes,
            ("sigma_alpha", "sigma_beta"),
            ("alpha", "beta"),
        ),
        "radon, intercepts": ("radon_mn", radon_intercepts, ("sigma_alpha",), ("alpha",)),
        "seeds": ("seeds_data", seeds, ("sigma",), ("b",)),
        "rats": ("rats_data", rats, ("sigma_alpha", "sigma_beta"), ()),
    }
    return {
        name: Case(model, posteriors.arguments(data, model), scales, long_run(model, *sites))
        for name, (data, model, scales, sites) in cases.items()
        if posteriors.DATABASE.exists()
    }
