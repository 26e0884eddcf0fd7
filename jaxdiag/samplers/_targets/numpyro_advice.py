"""What to change in a NumPyro model whose sampler cannot enter a tail of one site."""

from collections.abc import Collection
from typing import Any

from jaxdiag._util.words import short_name, some_of
from jaxdiag.samplers._targets.numpyro_effects import scale_of, sources_of


def remedy(site: str, recentred: Collection[str], *model: Any) -> str:
    """`model` is the function, its arguments and keywords, and the shapes of a position."""

    def children(part: Any) -> list[str]:
        sources = sources_of(part, *model)
        return [short_name(x) for x in sources if site in sources[x] and x not in recentred]

    name = short_name(site)
    if effects := children(scale_of):
        return (
            f"{name} sets the scale of {some_of(effects, len(effects))}. Leave out recentre=False, "
            "and start a new run."
        )
    if others := children(lambda site: _scales_of(site["fn"])):
        return (
            f"{name} sets the scale of {some_of(others, len(others))}, which could not be "
            f'recentred. Do so by hand, as in {others[0]} = loc + {name} * sample("z", standard), '
            "where standard is its distribution for a location of 0 and a scale of 1."
        )
    return (
        f"Give {name} a prior that rules out such values, or try target_acceptance_rate=0.99. If "
        f'it multiplies a standard normal site, write that as sample("theta", Normal(loc, {name})).'
    )


def _scales_of(prior: Any) -> list[Any]:
    """Its own, and those of the distributions and transforms that it is made of."""
    if prior is None:
        return []
    own = [getattr(x, "scale", None) for x in (prior, *getattr(prior, "transforms", ()))]
    return [own, _scales_of(getattr(prior, "base_dist", None))]
