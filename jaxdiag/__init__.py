"""MCMC convergence diagnostics as pure JAX functions."""

from jaxdiag._core.chains import Chains


class LayoutWarning(UserWarning):
    pass


__all__ = ["Chains", "LayoutWarning"]
