"""200 data sets fitted at once by `vmap` over `sample_until`, and their calibration.

The model is y ~ Normal(intercept + slope * x, 1) with Normal(0, 2) priors. In the last data set x
hardly varies, so the two parameters lie along a narrow ridge on which the sampler crawls.

Each truth is drawn from the prior. If the fits are right, its quantile in its posterior is uniform
(Talts et al. 2018).
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

import jaxdiag as jd

NUM_DATA_SETS, NUM_POINTS, NUM_CHAINS, PRIOR_SD = 200, 30, 4, 2.0


def simulate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(NUM_DATA_SETS, NUM_POINTS))
    x[-1] = 1 + 0.01 * x[-1]
    truth = rng.normal(0, PRIOR_SD, (NUM_DATA_SETS, 2))
    return truth, x, rng.normal(truth[:, :1] + truth[:, 1:] * x)


def fit(key, x, y):
    def logdensity(line):
        misfit = y - line[0] - line[1] * x
        return -0.5 * (jnp.sum(misfit**2) + jnp.sum((line / PRIOR_SD) ** 2))

    start_key, run_key = jax.random.split(key)
    mala = blackjax.mala(logdensity, step_size=0.015)
    state = jax.vmap(mala.init)(2 * jax.random.normal(start_key, (NUM_CHAINS, 2)))
    step = jd.vmap_chains(mala.step)
    # There is no warm-up, so the first part of each chain is discarded.
    return jd.sample_until(
        run_key, step, state, discard=0.2, min_steps=500, max_steps=5000, capacity=1000
    )


def fit_all(x, y):
    return jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), len(x)), x, y)


def plot_calibration(quantiles, num_bins=10):
    figure = Figure(figsize=(8, 3), layout="constrained")
    band = binom(len(quantiles), 1 / num_bins).interval(0.99)
    panels = zip(
        figure.subplots(1, 2, sharey=True), ("intercept", "slope"), quantiles.T, strict=True
    )
    for axes, name, own in panels:
        axes.axhspan(*band, color="0.88", label="99% of the bars, if calibrated")
        axes.hist(own, num_bins, range=(0, 1), rwidth=0.9)
        axes.set(title=name, xlabel="quantile of the truth in its posterior", ylabel="data sets")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


if __name__ == "__main__":
    truth, x, y = simulate()
    runs = jax.device_get(fit_all(x, y))
    print(runs)
    print(f"They took from {runs.num_steps.min()} to {runs.num_steps.max()} steps.")
    for index in np.flatnonzero(~runs.converged):
        print(f"\nData set {index}:", runs[index])
    quantiles = np.array(
        [np.mean(runs[i].draws < truth[i], axis=(0, 1)) for i in np.flatnonzero(runs.converged)]
    )
    plot_calibration(quantiles).savefig("calibration.png")
    print("\nWrote calibration.png")
