"""What a criterion is made of."""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdiag._core.places import EVERY_CHAIN, Located
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.sums import GroupSums
from jaxdiag._draws.draws import Draws, Takes
from jaxdiag._util.trees import PyTree

Limit = float | Array
Bounds = tuple[Limit, Limit]

DISAGREEMENT, DRIFT = "chains that disagree", "drift or leftover warm-up"  # signs that tests share


class Extent(NamedTuple):
    """The size of what is being judged, on which some limits depend."""

    num_chains: int
    num_draws: Array
    num_varying: Array


class Place(NamedTuple):
    """Where a test found a fault, among chains of `length` draws."""

    chain: int
    first: int
    last: int
    length: int

    @property
    def is_whole(self) -> bool:
        return self.last - self.first + 1 >= self.length

    def __str__(self) -> str:
        chain = "all chains" if self.chain == EVERY_CHAIN else f"chain {self.chain}"
        return f"{chain}, draws {self.first:,} to {self.last:,}"


class Criterion:
    """A condition that draws must meet. Criteria are frozen and hashable, and combine with `&`."""

    @property
    def _rules(self) -> tuple["Rule", ...]:
        raise NotImplementedError

    @property
    def _screen(self) -> "Criterion":
        """The part that a run checks every time. The other rules only confirm a pass."""
        return self

    def __and__(self, other: "Criterion") -> "Criterion":
        if not isinstance(other, Criterion):
            return NotImplemented
        return AllOf(tuple(dict.fromkeys((*_parts(self), *_parts(other)))))

    def __bool__(self) -> bool:
        raise TypeError("Combine criteria with &. Python's `and` would keep only the last one.")


@dataclass(frozen=True, repr=False)
class AllOf(Criterion):
    parts: tuple[Criterion, ...]

    @property
    def _rules(self) -> tuple["Rule", ...]:
        return tuple(rule for part in self.parts for rule in part._rules)

    @property
    def _screen(self) -> Criterion:
        return functools.reduce(operator.and_, (part._screen for part in self.parts))

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))


class Rule(Criterion):
    """One statistic that must lie within bounds."""

    _name: str  # the key in `Verdict.values`
    _advice: str
    _sign = ""  # what a test looks for, to follow "no sign of"
    _thresholds: tuple[str, ...] = ()  # the fields that may be traced
    _takes: Takes = "equal chains"
    _is_on_precision = False  # then it must not judge weighted draws as they were sampled

    @property
    def _rules(self) -> tuple["Rule", ...]:
        return (self,)

    def _bounds(self, extent: Extent) -> Bounds:
        """The lowest and the highest value that passes."""
        raise NotImplementedError

    def _fault(self, place: Place) -> str:
        """What a miss means, for a rule whose statistic is `Located`."""
        raise NotImplementedError

    def _remedy(self, place: Place) -> str:
        return self._advice

    def _tolerated_share(self) -> Limit:
        return 0.0

    def _ess_wanted(self, bounds: Bounds, sd: Array) -> Limit:
        """The ESS that a pass would vouch for, of a variable with that `sd`."""
        return 0.0

    def _draws_needed(self, num_chains: int, num_variables: int) -> float:
        """How many independent draws per chain it takes to pass, as far as is known beforehand."""
        return 0.0

    def _settle(self, **checked: Any) -> None:
        """Keep options in their checked form, which is hashable, although the rule is frozen."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class VariableRule(Rule):
    """A rule on each variable alone. All such rules are measured together and share one sort."""

    _explains = False  # whether a variable that misses it is left out of a `SumsRule`

    def _measure(self, variable: Variable) -> Array | Located:
        raise NotImplementedError


class SampleRule(Rule):
    """A rule that needs all variables at once."""

    def _evaluate(self, sample: Draws) -> PyTree:
        """One number, or a tree like the draws whose leaves end in the event shapes."""
        raise NotImplementedError


class SumsRule(Rule):
    """A test of the whole model, on the variables that vary and pass every test of their own.

    All such rules share one sum over the variables.
    """

    _takes: Takes = "lengths"

    def _test(self, model: GroupSums, is_explained: Array) -> Any:
        """One p-value, or a `Located` for each group of leaves."""
        raise NotImplementedError


def at_most(limit: Limit) -> Bounds:
    return -math.inf, limit


def at_least(limit: Limit) -> Bounds:
    return limit, math.inf


@jax.tree_util.register_pytree_node_class
class Rules(dict[str, Rule]):
    """A criterion's rules by their keys in `Verdict.values`.

    As a pytree its leaves are the thresholds, so that a new threshold does not compile anew.
    """

    @classmethod
    def of(cls, criterion: Criterion) -> "Rules":
        """A name that repeats gets a number."""
        rules = cls()
        for rule in criterion._rules:
            keys = (rule._name, *(f"{rule._name}_{k}" for k in range(2, len(rules) + 2)))
            rules[next(key for key in keys if key not in rules)] = rule
        return rules

    def of_kind(self, kind: type) -> Any:
        return Rules({name: rule for name, rule in self.items() if isinstance(rule, kind)})

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, Rule], ...]]:
        thresholds = [{key: _as_leaf(x, key) for key in x._thresholds} for x in self.values()]
        blanks = (_with(rule, dict.fromkeys(rule._thresholds)) for rule in self.values())
        return thresholds, tuple(zip(self, blanks, strict=True))

    @classmethod
    def tree_unflatten(cls, blanks: tuple[tuple[str, Rule], ...], thresholds: Any) -> "Rules":
        pairs = zip(blanks, thresholds, strict=True)
        return cls({name: _with(rule, own) for (name, rule), own in pairs})


def _as_leaf(rule: Rule, key: str) -> Any:
    value = getattr(rule, key)
    return float(value) if isinstance(value, int) else value  # 400 and 400.5 share a program


def _with(rule: Rule, thresholds: dict[str, Any]) -> Rule:
    changed = object.__new__(type(rule))  # without the checks, which a tracer would fail
    vars(changed).update(vars(rule), **thresholds)
    return changed


def _parts(criterion: Criterion) -> tuple[Criterion, ...]:
    return criterion.parts if isinstance(criterion, AllOf) else (criterion,)
