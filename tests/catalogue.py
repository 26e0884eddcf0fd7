"""Every diagnostic in one function, so that a rule for all of them is tested on all of them."""

from functools import cache, partial
from operator import itemgetter

import jax
import numpy as np

import jaxdiag as jd
from tests.support import on_route, optimisation, strict

RANK_BASED = {
    "rhat_bulk": jd.rhat_bulk,
    "rhat_infinity": jd.rhat_infinity,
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


PROBS = (0.05, 0.5, 0.95)
# The options that R's stored values need, where they are not those above.
AS_IN_R = {
    "rhat_unsplit": partial(jd.rhat_basic, split=False),
    "ess_quantiles": partial(jd.ess_quantile, prob=PROBS),
    "mcse_quantiles": partial(jd.mcse_quantile, prob=PROBS),
    "psrf_autoburnin": partial(jd.psrf, autoburnin=True),
    "psrf_transform": partial(jd.psrf, transform=True),
    "spectrum_ar": jd.spectrum0,
    "raftery_lewis_median": partial(jd.raftery_lewis, q=0.5, r=0.05),
}


def with_verdict(draws, num_draws=None):
    verdict, summary = jd.check(draws, num_draws=num_draws), jd.summary(draws, num_draws=num_draws)
    results = everything(draws, num_draws) | {"status": verdict.status}
    results |= {name: f(draws, num_draws=num_draws) for name, f in AS_IN_R.items()}
    return results | {"mean": summary.mean, "sd": summary.sd, "quantile": summary.quantiles}


def on_host(draws, num_draws=None):
    with strict(draws.dtype == np.float64), on_route("host"):
        return jax.device_get(with_verdict(draws, num_draws))


# Compiling all this takes half a minute, so tests share two programs, in one worker.
WORKER = "catalogue"
CAPACITY, WIDTH = 1000, 4


@cache
def _program(dtype):
    """In float32 as users get it, and in float64 under `vmap`."""
    is_wide = dtype == np.float64
    batch = (2,) * is_wide
    draws = jax.ShapeDtypeStruct((*batch, 4, CAPACITY, WIDTH), dtype)
    with strict(is_wide), optimisation(not is_wide):
        function = jax.jit(jax.vmap(with_verdict) if is_wide else with_verdict)
        return function.lower(draws, jax.ShapeDtypeStruct(batch, "i4")).compile()


def _buffer(draws):
    """`draws` with room after them, and beside copies of them."""
    columns = np.arange(WIDTH) % draws.shape[2]
    return np.pad(draws, ((0, 0), (0, CAPACITY - draws.shape[1]), (0, 0)))[..., columns]


def batched(first, second, lengths):
    """The results for two sets of float64 draws, from one call."""
    with jax.enable_x64(True):
        buffers = np.stack([_buffer(first), _buffer(second)])
        results = jax.device_get(_program(first.dtype)(buffers, np.int32(lengths)))
    return [_cut(jax.tree.map(itemgetter(i), results), x) for i, x in enumerate((first, second))]


def compiled(draws, num_draws=None):
    """`with_verdict` under `jit` with a traced length, for four chains of any variables."""
    length = draws.shape[1] if num_draws is None else num_draws
    if draws.shape[2] > WIDTH:
        parts = [
            compiled(draws[..., i : i + WIDTH], length) for i in range(0, draws.shape[2], WIDTH)
        ]
        by_component = [{k: x for k, x in part.items() if k not in WHOLE_MODEL} for part in parts]
        return jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *by_component)
    if draws.dtype == np.float64:
        return batched(draws, draws, [length, length])[0]
    return _cut(jax.device_get(_program(draws.dtype)(_buffer(draws), np.int32(length))), draws)


def _cut(results, draws):
    return jax.tree.map(lambda x: x[..., : draws.shape[2]] if x.ndim else x, results)
