"""What is asked of the simulations of any kind of model, for `calibrate`."""

from collections.abc import Mapping

import numpy as np

from jaxdiag._util.words import quoted

_MOST_ABSURD = 0.05
_LARGEST_COUNT = 2**31 - 1  # where JAX's draws saturate
_REMEDY = "pass simulate=, a function of a key that returns parameters and their target."


class CannotSimulate(ValueError):
    """Running the model forwards would not draw from its density."""


def cannot_simulate(site: str, cause: str) -> ValueError:
    return CannotSimulate(
        f"The model cannot simulate itself, because {quoted(site)} {cause}. Change that, or "
        f"{_REMEDY}"
    )


def no_observed_site() -> ValueError:
    return ValueError(
        "The model has no observed site, so there are no data to simulate. Give it data of the "
        f"shapes to be simulated, or {_REMEDY}"
    )


def require_same_shape(site: str, drawn: tuple[int, ...], observed: tuple[int, ...]) -> None:
    if drawn != observed:
        raise cannot_simulate(site, f"has data of shape {observed} for a distribution of {drawn}")


def require_sensible(parameters: Mapping[str, np.ndarray], data: Mapping[str, np.ndarray]) -> None:
    """Both have a leading axis of simulations. A few absurd ones only make fits that fail."""
    by_site = {name: _is_absurd(x) for name, x in {**parameters, **data}.items()}
    is_absurd = np.any(list(by_site.values()), axis=0)
    if is_absurd.mean() > _MOST_ABSURD:
        site = max(by_site, key=lambda name: by_site[name].sum())
        prior = site if site in parameters else _likeliest_cause(parameters, is_absurd)
        raise ValueError(
            f"In {is_absurd.mean():.0%} of the simulations, values of {quoted(site)} are not "
            f"finite or overflow. The prior of {quoted(prior)} explains that best. Narrow it, or "
            f"{_REMEDY}"
        )


def _is_absurd(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(len(values), -1)
    if rows.dtype.kind in "iu":
        rows = np.where(abs(rows.astype(float)) < _LARGEST_COUNT, 0, np.inf)
    return np.asarray(~np.isfinite(rows).all(axis=1))


def _likeliest_cause(parameters: Mapping[str, np.ndarray], is_absurd: np.ndarray) -> str:
    """The site whose extremes best tell the absurd simulations from the rest, or the widest."""
    rows = {k: x.reshape(len(x), -1).astype(float) for k, x in parameters.items() if x.size}

    def rank_sum_score(feature: np.ndarray) -> float:
        ordered = np.sort(feature)
        ranks = np.searchsorted(ordered, feature) + np.searchsorted(ordered, feature, "right")
        if not (spread := ranks.std() * is_absurd.std()):
            return 0
        return abs(np.mean((ranks - ranks.mean()) * is_absurd)) / spread * np.sqrt(len(ranks))

    scores = {
        name: max(map(rank_sum_score, (x.max(axis=1), x.min(axis=1), abs(x).max(axis=1))))
        for name, x in rows.items()
    }
    if max(scores.values()) > 3.5:
        return max(scores, key=scores.__getitem__)
    return max(rows, key=lambda name: np.median(abs(rows[name] - np.median(rows[name], axis=0))))
