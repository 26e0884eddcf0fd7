"""Eight schools (Rubin 1981) with `sample`, in a good and a bad parameterisation.

The priors are Normal(0, 5) for mu and half-Cauchy(0, 5) for tau.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import cauchy, norm

import jaxdiag as jd

EFFECT = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def hyperprior(mu, log_tau):
    return norm.logpdf(mu, 0, 5) + cauchy.logpdf(jnp.exp(log_tau), 0, 5) + log_tau


def non_centred(p):
    theta = p["mu"] + jnp.exp(p["log_tau"]) * p["school"]
    per_school = norm.logpdf(p["school"]) + norm.logpdf(EFFECT, theta, ERROR)
    return hyperprior(p["mu"], p["log_tau"]) + per_school.sum()


def centred(p):
    theta = p["school"]
    per_school = norm.logpdf(theta, p["mu"], jnp.exp(p["log_tau"]))
    per_school += norm.logpdf(EFFECT, theta, ERROR)
    return hyperprior(p["mu"], p["log_tau"]) + per_school.sum()


def observe_centred(state, info):
    p = state.position
    return {"mu": p["mu"], "tau": jnp.exp(p["log_tau"]), "theta": p["school"]}


def observe_non_centred(state, info):
    mu, tau, z = observe_centred(state, info).values()
    return {"mu": mu, "tau": tau, "theta": mu[:, None] + tau[:, None] * z}


def fit(logdensity, observe):
    start_key, run_key = jax.random.split(jax.random.key(0))
    x = jax.random.uniform(start_key, (4, 10), minval=-2, maxval=2)
    start = {"mu": x[:, 0], "log_tau": x[:, 1], "school": x[:, 2:]}
    return jd.sample(run_key, logdensity, start, observe=observe)


if __name__ == "__main__":
    good = fit(non_centred, observe_non_centred)
    print("Non-centred model", good, "", jd.summary(good), sep="\n")
    bad = fit(centred, observe_centred)
    print("", "Centred model", bad, sep="\n")
