"""MCMC convergence diagnostics as pure JAX functions."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jaxdiag import criteria, smooth
from jaxdiag._diagnostics.autocorrelation import autocorrelation, autocorrelation_time
from jaxdiag._diagnostics.burn_in import burn_in
from jaxdiag._diagnostics.categorical import categorical_test
from jaxdiag._diagnostics.divergences import divergence_sources
from jaxdiag._diagnostics.drift import geweke_test
from jaxdiag._diagnostics.ebfmi import ebfmi
from jaxdiag._diagnostics.ess import ess_bulk, ess_mean, ess_quantile, ess_sd, ess_tail
from jaxdiag._diagnostics.geweke import geweke
from jaxdiag._diagnostics.hdi import hdi
from jaxdiag._diagnostics.heidelberger_welch import heidelberger_welch, is_stationary
from jaxdiag._diagnostics.joint import joint_test
from jaxdiag._diagnostics.mcse import mcse_mean, mcse_quantile, mcse_sd
from jaxdiag._diagnostics.mixing import mixing_test
from jaxdiag._diagnostics.mpsrf import mpsrf
from jaxdiag._diagnostics.multi_ess import min_ess, multi_ess
from jaxdiag._diagnostics.pareto import pareto_diagnostics, pareto_khat
from jaxdiag._diagnostics.psrf import psrf
from jaxdiag._diagnostics.raftery_lewis import raftery_lewis
from jaxdiag._diagnostics.rhat import rhat, rhat_basic, rhat_bulk, rhat_folded, rhat_nested
from jaxdiag._diagnostics.rhat_infinity import rhat_infinity
from jaxdiag._diagnostics.score import score_test
from jaxdiag._diagnostics.spectrum import spectrum0
from jaxdiag._draws import holders as _holders
from jaxdiag._draws.chains import Chains
from jaxdiag._draws.uneven import stack_chains
from jaxdiag._monitor import Monitor
from jaxdiag._sampling.inits import overdispersed_inits
from jaxdiag._sampling.invariance import invariance_test
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import vmap_chains
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.until import sample_until
from jaxdiag._storage import migrate as _migrate
from jaxdiag._storage.checkpoint import load
from jaxdiag._storage.leaves import from_leaves
from jaxdiag._summary import Summary, summary
from jaxdiag._table import table
from jaxdiag._verdict.check import check
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status

if TYPE_CHECKING:
    from jaxdiag import plots as plots
    from jaxdiag._tuning import tunable_hmc, tune
    from jaxdiag.io import from_arviz, read
    from jaxdiag.samplers._calibration import Calibration, calibrate
    from jaxdiag.samplers._methods.many import sample_many
    from jaxdiag.samplers._methods.sample import sample, warm_up
    from jaxdiag.samplers._targets.numpyro_model import numpyro_model
    from jaxdiag.samplers._targets.pymc_model import pymc_model
    from jaxdiag.samplers.blackjax import sample_blackjax
    from jaxdiag.samplers.numpyro import from_numpyro, sample_numpyro

_migrate.install()
_holders.read_labelled = lambda data: importlib.import_module("jaxdiag.io._in_memory").as_chains(
    data
)

# Names from the outer layers, which load when first used.
_LAZY = {
    "from_arviz": "jaxdiag.io",
    "from_numpyro": "jaxdiag.samplers.numpyro",
    "sample_numpyro": "jaxdiag.samplers.numpyro",
    "tunable_hmc": "jaxdiag._tuning",
    "tune": "jaxdiag._tuning",
    "read": "jaxdiag.io",
    "sample_blackjax": "jaxdiag.samplers.blackjax",
    "sample": "jaxdiag.samplers._methods.sample",
    "warm_up": "jaxdiag.samplers._methods.sample",
    "sample_many": "jaxdiag.samplers._methods.many",
    "calibrate": "jaxdiag.samplers._calibration",
    "Calibration": "jaxdiag.samplers._calibration",
    "pymc_model": "jaxdiag.samplers._targets.pymc_model",
    "numpyro_model": "jaxdiag.samplers._targets.numpyro_model",
}

__all__ = [
    "Calibration",
    "Chains",
    "Monitor",
    "Run",
    "Status",
    "Stop",
    "Summary",
    "Verdict",
    "autocorrelation",
    "autocorrelation_time",
    "burn_in",
    "calibrate",
    "categorical_test",
    "check",
    "criteria",
    "divergence_sources",
    "ebfmi",
    "ess_bulk",
    "ess_mean",
    "ess_quantile",
    "ess_sd",
    "ess_tail",
    "from_arviz",
    "from_leaves",
    "from_numpyro",
    "geweke",
    "geweke_test",
    "hdi",
    "heidelberger_welch",
    "invariance_test",
    "is_stationary",
    "joint_test",
    "load",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "min_ess",
    "mixing_test",
    "mpsrf",
    "multi_ess",
    "numpyro_model",
    "overdispersed_inits",
    "pareto_diagnostics",
    "pareto_khat",
    "psrf",
    "pymc_model",
    "raftery_lewis",
    "read",
    "rhat",
    "rhat_basic",
    "rhat_bulk",
    "rhat_folded",
    "rhat_infinity",
    "rhat_nested",
    "sample",
    "sample_blackjax",
    "sample_many",
    "sample_numpyro",
    "sample_until",
    "score_test",
    "smooth",
    "spectrum0",
    "stack_chains",
    "summary",
    "table",
    "tunable_hmc",
    "tune",
    "vmap_chains",
    "warm_up",
]
if importlib.util.find_spec("numpyro") is None:  # or a star import would fail
    __all__.remove("from_numpyro")
    __all__.remove("sample_numpyro")


def __getattr__(name: str) -> Any:
    if name == "plots":  # not in __all__, so that a star import works without matplotlib
        return importlib.import_module("jaxdiag.plots")
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxdiag' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY})
