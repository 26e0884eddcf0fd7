"""What the default criterion adds to R-hat and ESS."""

from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._many_chains import ManyChains
from jaxdiag.criteria._modern import Mixing, NestedMixing, Rhat, rhat_and_ess
from jaxdiag.criteria._periodic import Aperiodic
from jaxdiag.criteria._tests import JointMixing
from jaxdiag.criteria._thorough import Thorough

_KINDS = frozenset(map(type, Thorough()._tests._rules))
_KINDS_FOR_MANY = frozenset(type(x) for x in ManyChains()._rules if isinstance(x, Mixing))


def further_tests(rules: Rules) -> list[str]:
    """The names of the tests of `Thorough` or `ManyChains`, if the rules include them all."""
    own = set(map(type, rules.values()))
    further = (_KINDS | {Aperiodic}) if own >= _KINDS else set()
    further |= _KINDS_FOR_MANY if own >= _KINDS_FOR_MANY else set()
    return [name for name, rule in rules.items() if type(rule) in further]


def unnamed_tests(rules: Rules) -> list[str]:
    """Those that came with a criterion. The user did not name them, and nor does the text."""
    further = further_tests(rules)
    # `JointMixing` is public too. The one that `Thorough` brings has the level of its other tests.
    levels = {rule.alpha for name in further if isinstance(rule := rules[name], Mixing)}
    return [
        name
        for name, rule in rules.items()
        if isinstance(rule, NestedMixing)
        or (name in further and not (isinstance(rule, JointMixing) and rule.alpha not in levels))
    ]


def with_thresholds(
    max_rhat: float, min_ess: float, alpha: float = 0.01, num_superchains: int | None = None
) -> Criterion:
    """The default criterion, with other limits. Short chains get none on R-hat unless it is new."""
    if not num_superchains:
        return rhat_and_ess(max_rhat, min_ess) & Thorough(alpha)._tests
    many = ManyChains(alpha, num_superchains)
    criterion = many._with_ess(min_ess) & many._tests
    return criterion if max_rhat == Rhat.max else criterion & Rhat(max_rhat)


def is_thorough(criterion: Criterion) -> bool:
    """Whether it is `Thorough` and no more, whatever its thresholds."""
    return set(map(type, criterion._rules)) == set(map(type, Thorough()._rules))
