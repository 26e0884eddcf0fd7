"""Which columns are a sampler's own, and what they mean, under any sampler's names."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxdiag._draws.chains import Chains
from jaxdiag._util.words import listed

# In order of preference, and in lower case.
_LOG_DENSITY = (
    "lp__",
    "lp",
    "log_prob",
    "logjoint",
    "log_density",
    "logdensity",
    "potential_energy",
    "minuslogpost",
    "lnpost",
    "logp",
    "post",
)
DIVERGENT = (
    "divergent__",
    "n_divergent__",
    "diverging",
    "numerical_error",
    "is_divergent",
    "divergent",
)
_TREE_DEPTH = ("treedepth__", "tree_depth", "treedepth", "depth")
_AT_DEPTH_LIMIT = ("reached_max_treedepth", "reached_max_tree_depth", "maxdepth_reached")
_ENERGY = ("energy__", "hamiltonian_energy", "energy")
_WEIGHTS = (
    *(".log_weight", "log_weight", "log_weights", "log_weight__", "logweight", "logwt"),
    *("importance_weight", "importance_weights", "log_importance_weight"),
    *("log_importance_weights", "logweights", "log_wt", "ln_weight", "ln_weights", "lnweight"),
    *("lnwt", "sample_weight", "sample_weights"),
)
IMPORTANCE_WEIGHTS = {name.replace("_", gap) for name in _WEIGHTS for gap in "_ -."}

# From the names of BlackJAX and NumPyro.
ARVIZ_NAMES = {
    "logdensity": "lp",
    "accept_prob": "acceptance_rate",
    "num_integration_steps": "n_steps",
    "num_steps": "n_steps",
}
NUM_LEAPFROGS = tuple(name for name, x in ARVIZ_NAMES.items() if x == "n_steps")
ACCEPTANCE_RATE = ("acceptance_rate", "accept_prob")

_NUTPIE = {"maxdepth_reached", "mean_tree_accept"}

# A model could use these names too, so they count only beside a column that settles the matter.
_ONLY_BESIDE = {
    "η": {"logα"},  # noqa: RUF001
    "energy": {*DIVERGENT, "tree_depth", "treedepth"} - {"divergent__"},
    "potential_energy": {"diverging", "num_steps", "accept_prob"},
    "log_density": {"lp", "logjoint", "numerical_error"},
    "step_size": {*DIVERGENT, *_TREE_DEPTH, "acceptance_rate", "n_steps", "lp"} - {"depth"},
    "logp": _NUTPIE,
    "depth": _NUTPIE,
    "lnpost": {"chain_accept"},
    "lnlike": {"chain_accept"},
    "post": set(),  # CosmoSIS's, whose files say so
}
_UNMISTAKABLE = {
    *_LOG_DENSITY,
    *DIVERGENT,
    *_TREE_DEPTH,
    *_AT_DEPTH_LIMIT,
    *_ENERGY,
    *IMPORTANCE_WEIGHTS,
    *("accept_prob", "acceptance_rate", "accepted", "is_accept", "mean_accept_prob"),
    *("energy_error", "hamiltonian_energy_error", "max_energy_error"),
    *("max_hamiltonian_energy_error", "n_steps", "nom_step_size", "num_steps", "step_size_bar"),
    *("index_in_trajectory", "mean_tree_accept", "mean_tree_accept_sym"),
    *("chain_accept", "pt_chain_accept"),
    *("loglikelihood", "logprior", "logα"),  # noqa: RUF001
} - _ONLY_BESIDE.keys()


def sampler_names(names: Iterable[str], remarks: list[str] | None = None) -> list[str]:
    """Those of `names` that belong to the sampler, for files that do not keep them apart."""
    lowered = {name: name.lower() for name in names}
    present = set(lowered.values())
    known = _UNMISTAKABLE | {name for name, beside in _ONLY_BESIDE.items() if beside & present}
    found = [name for name, lower in lowered.items() if lower in known or lower.endswith("__")]
    if remarks is not None and (guessed := [name for name in found if not name.endswith("__")]):
        remarks.append(f"Took {listed(guessed)} for the sampler's columns, not for variables.")
    return found


def log_density_name(stats: Iterable[str]) -> str | None:
    """The key of the log density (or its negative) in `stats`. A trace log has it as a variable."""
    names = {name.lower(): name for name in stats}
    return next((names[name] for name in _LOG_DENSITY if name in names), None)


def divergences(chains: Chains) -> np.ndarray | None:
    """Whether each `(chain, draw)` diverged. None means unknown, not none."""
    return divergent_flags(chains.stats)


def divergent_flags(stats: Mapping[str, np.ndarray]) -> np.ndarray | None:
    flags = _find(stats, DIVERGENT)
    return None if flags is None else flags > 0


def num_divergent(chains: Chains) -> np.ndarray | None:
    """The divergences of each chain, from its flags or a stated total, whichever is more."""
    if (flags := divergences(chains)) is None:
        return chains.num_divergent
    counts = flags.sum(axis=1)
    return counts if chains.num_divergent is None else np.maximum(counts, chains.num_divergent)


def marks_divergences(name: str) -> bool:
    return name.lower().partition("[")[0] in DIVERGENT


def tree_depth(chains: Chains) -> np.ndarray | None:
    return _find(chains.stats, _TREE_DEPTH)


def depth_limit_hits(chains: Chains) -> np.ndarray | None:
    """Whether each `(chain, draw)` reached the depth limit, or None if the file does not tell."""
    if (flags := _find(chains.stats, _AT_DEPTH_LIMIT)) is not None:
        return flags > 0
    depth = tree_depth(chains)
    if depth is None or chains.max_tree_depth is None:
        return None
    return depth >= chains.max_tree_depth


def energy(chains: Chains) -> np.ndarray | None:
    """The Hamiltonian of each `(chain, draw)`, for `ebfmi`."""
    return _find(chains.stats, _ENERGY)


def _find(stats: Mapping[str, np.ndarray], candidates: Iterable[str]) -> np.ndarray | None:
    for candidate in candidates:
        # PyMC's compound steps give one column per step, such as `diverging[0]`.
        columns = [
            column for name, column in stats.items() if name.lower().partition("[")[0] == candidate
        ]
        if columns:
            return np.fmax.reduce(columns)
    return None


def with_tree_depth(stats: Mapping[str, np.ndarray], limit: int | None) -> dict[str, np.ndarray]:
    """A run's `stats` with a `tree_depth` if they tell it, and without an unknown energy."""
    own = {"tree_depth" if k == "num_trajectory_expansions" else k: x for k, x in stats.items()}
    if "energy" in own and np.isnan(own["energy"]).all():
        del own["energy"]
    if limit and "num_steps" in own:  # all that NumPyro tells of the depth
        own.setdefault("tree_depth", np.frexp(own["num_steps"])[1].astype(own["num_steps"].dtype))
    return own
