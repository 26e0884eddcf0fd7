"""Every diagnostic in one function, so that a rule for all of them is tested on all of them."""

from functools import partial

import jax

import jaxdiag as jd

RANK_BASED = {
    "rhat_bulk": jd.rhat_bulk,
    "ess_bulk": jd.ess_bulk,
    "ess_tail": jd.ess_tail,
    "ess_quantile": partial(jd.ess_quantile, prob=0.3),
    "raftery_lewis": partial(jd.raftery_lewis, q=0.5, r=0.2),
}
SCALE_FREE = RANK_BASED | {
    "rhat": jd.rhat,
    "rhat_folded": jd.rhat_folded,
    "rhat_basic": jd.rhat_basic,
    "rhat_nested": partial(jd.rhat_nested, num_superchains=2),
    "ess_mean": jd.ess_mean,
    "ess_sd": jd.ess_sd,
    "autocorrelation": partial(jd.autocorrelation, max_lag=3),
    "autocorrelation_time": jd.autocorrelation_time,
    "ebfmi": jd.ebfmi,
    "psrf": jd.psrf,
    "geweke": jd.geweke,
    "burn_in": partial(jd.burn_in, method="mser"),
    "is_stationary": jd.is_stationary,
    "mixing_test": jd.mixing_test,
    "pareto_khat": jd.pareto_khat,
}
IN_UNITS_OF_THE_DRAWS = {
    "mcse_mean": jd.mcse_mean,
    "mcse_sd": jd.mcse_sd,
    "mcse_quantile": partial(jd.mcse_quantile, prob=0.3),
}
PER_COMPONENT = (
    SCALE_FREE
    | IN_UNITS_OF_THE_DRAWS
    | {
        "heidelberger_welch": jd.heidelberger_welch,
        "spectrum_glm": partial(jd.spectrum0, method="glm"),
        "spectrum_bartlett": partial(jd.spectrum0, method="bartlett"),
        "psrf_options": partial(jd.psrf, autoburnin=True, transform=True),
    }
)
WHOLE_MODEL = {"mpsrf": jd.mpsrf, "multi_ess": jd.multi_ess}
PER_CHAIN = {
    "raftery_lewis",
    "autocorrelation",
    "ebfmi",
    "geweke",
    "heidelberger_welch",
    "spectrum_glm",
    "spectrum_bartlett",
}


def everything(draws, num_draws=None):
    return {
        name: f(draws, num_draws=num_draws) for name, f in (PER_COMPONENT | WHOLE_MODEL).items()
    }


def with_verdict(draws, num_draws):
    verdict, summary = jd.check(draws, num_draws=num_draws), jd.summary(draws, num_draws=num_draws)
    estimates = {"mean": summary.mean, "sd": summary.sd, "quantiles": summary.quantiles}
    return everything(draws, num_draws) | estimates | {"status": verdict.status}


# Tests share this program by keeping to one shape.
SHAPE = (4, 150, 2)
compiled = jax.jit(with_verdict)
