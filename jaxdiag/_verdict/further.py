"""What the default criterion adds to R-hat and ESS."""

from jaxdiag.criteria._base import Criterion, Rule, Rules
from jaxdiag.criteria._modern import rhat_and_ess
from jaxdiag.criteria._periodic import Aperiodic
from jaxdiag.criteria._thorough import Thorough, or_default

_KINDS = frozenset(map(type, Thorough()._tests._rules))


def further_tests(rules: Rules) -> list[str]:
    """The names of the tests of `Thorough`, if the rules include them all."""
    if not _KINDS.issubset(map(type, rules.values())):
        return []
    return [name for name, rule in rules.items() if _is_further(rule)]


def with_thresholds(max_rhat: float, min_ess: float, thorough: Thorough | None = None) -> Criterion:
    """`thorough`, or the default criterion, with other limits on R-hat and ESS."""
    return rhat_and_ess(max_rhat, min_ess) & or_default(thorough)._tests  # type: ignore[attr-defined]


def is_thorough(criterion: Criterion) -> bool:
    """Whether it is `Thorough` and no more, whatever its thresholds."""
    return set(map(type, criterion._rules)) == set(map(type, Thorough()._rules))


def _is_further(rule: Rule) -> bool:
    return type(rule) in _KINDS or isinstance(rule, Aperiodic)
