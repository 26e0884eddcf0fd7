"""The centring under which the group effects pull least on their scales.

In a funnel, an effect's coordinate tells much about its scale, so the gradient of the scale varies
with it. Each effect gets the precision at which its term of that gradient varies least in a window.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling import control
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._methods.hmc import HmcState
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_update import updated_metric
from jaxdiag.samplers._methods.nuts import Tuning
from jaxdiag.samplers._methods.step_size import with_metric
from jaxdiag.samplers._methods.window import Window
from jaxdiag.samplers._targets.centring import Centring, Priors
from jaxdiag.samplers._targets.density import as_tree, as_vector, as_vectors, one_chain

_PRECISIONS = np.r_[0, 3.0 ** np.arange(-3, 11)]  # to try, in units of the prior's
_MOST_CHAINS = 16
_NEGLIGIBLE = 0.01  # as a variance of an effect's term, which is 2 in the centred form


class Recentring(NamedTuple):
    """The step of the latest change, and by site how far it is centred at its usual scale."""

    step: Array
    degrees: dict[str, Array]

    @classmethod
    def of(cls, state: HmcState, sites: tuple[str, ...]) -> "Recentring | None":
        like = one_chain(state.kernel_state.position)
        degrees = {name: xp.zeros(like[name].shape, like[name].dtype) for name in sites}
        return cls(xp.int32(0), degrees) if sites else None

    def proposed(
        self, window: Window, step: Array, has_time: Array, state: HmcState
    ) -> tuple["Recentring", Centring, Array, Array]:
        """Also the best centring, whether to change to it now, and whether the present is poor."""
        old, like = _of_first_chain(state), one_chain(state.kernel_state.position)
        new, gain = _best_centring(window, old, like, tuple(self.degrees))
        # A change empties the window, so each must be worth more and come later than the last.
        is_poor = has_time & (gain > 1.15 * (1 + step.astype(gain.dtype) / 600))
        is_due = is_poor & (step >= 2 * self.step)
        latest, centring = control.select(is_due, lambda: (step, new), (self.step, old))
        degrees = as_tree(1 - centring.prior_share(_usual_scale(window)), like)
        return Recentring(latest, {x: degrees[x] for x in self.degrees}), new, is_due, is_poor

    def after(
        self, window: Window, step: Array, has_time: Array, have_met: Array, *now: Any
    ) -> tuple["Recentring", Tuning, HmcState, Array]:
        """For NUTS: also the tuning and the state, which are `now`, and whether it was poor."""

        def changed() -> tuple[Any, ...]:
            later, metric = _new_metric(
                window, _of_first_chain(state), new, tuning.metric, have_met
            )
            return with_metric(tuning, metric, (window, later), have_met), recentred(state, new)

        tuning, state = now
        recentring, new, is_due, is_poor = self.proposed(window, step, has_time, state)
        tuning, state = control.select(is_due, changed, now)
        return recentring, tuning, state, is_poor


def _of_first_chain(state: HmcState) -> Centring:
    return jax.tree.map(lambda x: x[0], state.centring)


def _best_centring(
    window: Window, now: Centring, like: PyTree, sites: tuple[str, ...]
) -> tuple[Centring, Array]:
    """One for all chains, and the factor by which it beats the window's own."""
    window = window.of_first_chains(_MOST_CHAINS)
    priors, standard, slope = _standard_form(window, now)
    values, force = priors.loc + priors.scale * standard, (slope - priors.score) / priors.scale
    centre, tilt = (window.mean(window.in_use(x)).mean(axis=0) for x in (values, force))
    unit = _usual_scale(window) ** -2
    # Noise must not centre an effect beyond what pulls on it, since one is enough for a funnel.
    spread, curvature = (_variances(window, x).mean(axis=0) for x in (values, force))
    most = 3 * xp.fmax(curvature, xp.sqrt(curvature / spread))

    def variance(centring: Centring) -> Array:
        # The derivatives by the log scale, at a fixed coordinate.
        centring = _for_all(centring)
        share, pull = centring.prior_share(priors.scale), centring.pull(priors.scale)
        of_standard = share * pull * (centring.mean - priors.loc) - (1 - share) * standard
        term = slope * of_standard + (slope - priors.score) * standard + share
        # On the log scale, so that a chain that is still far out does not drown the others.
        return xp.exp(xp.log(_variances(window, term) + _NEGLIGIBLE).mean(axis=0))

    def keep_better(best: tuple[Centring, Array], ratio: Array) -> tuple[Any, None]:
        precision = ratio * unit
        trial = Centring(precision, xp.where(precision > 0, centre + tilt / precision, 0))
        own = variance(trial)
        is_better = is_effect & (own < best[1]) & (precision <= most)
        return jax.tree.map(lambda x, y: xp.where(is_better, x, y), (trial, own), best), None

    flags = {name: xp.full(x.shape, name in sites) for name, x in like.items()}
    is_effect, before = as_vector(flags) > 0, variance(now)
    (centring, after), _ = xp.scan(keep_better, (now, before), _PRECISIONS.astype(unit.dtype))
    old, new = as_tree(before, like), as_tree(after, like)
    of_sites = xp.stack([(1 + old[x].sum()) / (1 + new[x].sum()) for x in sites])
    of_single = ((0.5 + before) / (0.5 + after)).max() / 2  # which a sum over many would hide
    return centring, xp.maximum(of_sites.max(), of_single)


def _usual_scale(window: Window) -> Array:
    return xp.exp(window.mean(window.in_use(xp.log(window.priors.scale))).mean(axis=0))


def recentred(state: Any, new: Centring) -> HmcState:
    """The same draws in the new coordinates."""
    old, priors, (position, logdensity, _) = state.centring, state.priors, state.kernel_state
    new = jax.tree.map(lambda x, own: xp.broadcast_to(x, own.shape), new, old)
    vectors = new.coordinate(old.standard(as_vectors(position), priors), priors)
    logdensity = logdensity + (new.log_jacobian(priors) - old.log_jacobian(priors))
    state = state._replace(kernel_state=state.kernel_state._replace(logdensity=logdensity))
    return state._replace(centring=new).moved_to(vectors, xp.ones(len(vectors), bool))


def _new_metric(
    window: Window, old: Centring, new: Centring, metric: Metric, have_met: Array
) -> tuple[Window, Metric]:
    """The window in the new coordinates, and a diagonal metric for it.

    The gradients of the other sites are not known there, so no direction can be estimated.
    """
    priors, standard, slope = _standard_form(window, old)
    is_changed, new = old.precision != new.precision, _for_all(new)
    gradients = slope * xp.sqrt(new.prior_share(priors.scale))
    window = window.with_points(new.coordinate(standard, priors), gradients)
    scale = xp.where(is_changed[None], 1, metric.scale)
    scale = updated_metric(
        window, Metric(scale, metric.directions[:0], metric.lengths[:0]), have_met
    ).scale
    return window, Metric(scale, 0 * metric.directions, xp.ones_like(metric.lengths))


def _standard_form(window: Window, centring: Centring) -> tuple[Priors, Array, Array]:
    """The priors, the standard values, and the derivatives of the log density by them."""
    priors, centring = window.priors, _for_all(centring)
    standard = centring.standard(window.offsets + window.mean_position[None], priors)
    gradients = window.gradients + window.mean_gradient[None]
    return priors, standard, gradients / xp.sqrt(centring.prior_share(priors.scale))


def _variances(window: Window, values: Array) -> Array:
    return window.mean(window.in_use(values - window.mean(window.in_use(values))[None]) ** 2)


def _for_all(centring: Centring) -> Centring:
    return Centring(*(x[None, None] for x in centring))
