"""What `calibrate` returns, and its words."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxdiag._sampling.stop import Stop
from jaxdiag._util.grid import Column, Table, as_html
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree
from jaxdiag._util.words import plural, short_name, significant, some_of, wrapped
from jaxdiag.samplers._calibration import uniformity
from jaxdiag.samplers._calibration.uniformity import NUM_RANKS, SHARES, Band

_MOST_NAMED = 3
_FOR_THE_DATA = 0.1  # the share of alpha for the test of whether the ranks depend on them
_OF_THE_LIKELIHOOD = {"shifted up": "better", "shifted down": "worse"}
_WHAT_TO_DO = (
    "Compare the model with the simulator: its priors, its scales, and the Jacobian of each "
    "transform. jd.plots.calibration shows the ranks."
)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `calibrate`. Print it for the verdict, and for what fails and how.

    Attributes:
        ranks: the parameters' tree with the fits first: how many of `num_ranks` draws lie below
            each true value. Those of fits that did not converge are included.
        parameters: the true values, in the same tree.
        stop: each fit's `Stop` code.
        likelihood_ranks: the ranks of the log likelihood, or of a bare log density, if it is known.
        data_pvalues: for each component, whether its rank depends on the data. None if the fits
            all had the same data.
        num_missing: the fits that Ctrl-C or `max_time` left out.
    """

    ranks: PyTree
    parameters: PyTree
    stop: np.ndarray
    likelihood_ranks: np.ndarray | None
    likelihood_name: str
    data_pvalues: np.ndarray | None
    alpha: float
    num_missing: int
    num_ranks: int = NUM_RANKS

    @property
    def num_fits(self) -> int:
        return len(self.stop)

    @property
    def num_unconverged(self) -> int:
        return int((self.stop != Stop.CONVERGED).sum())

    @property
    def pvalue(self) -> float:
        """For the whole model, from every fit that has draws."""
        return float(min(self._pvalues.min(), self._data_pvalue))

    @property
    def calibrated(self) -> bool:
        """Whether `pvalue` reaches `alpha`, and unconverged fits could not change that."""
        is_whole = not self.num_missing and self.data_pvalues is not None
        return self.pvalue >= self.alpha and is_whole and not self._is_open

    def __bool__(self) -> bool:
        return self.calibrated

    def __repr__(self) -> str:
        extent = f"{plural(self.num_fits, 'fit')} x {len(self._names):,} quantities"
        outcome = "Not calibrated" if self.pvalue < self.alpha else "Undecided"
        headline = f"{'Calibrated' if self else outcome}: {extent}, p = {self.pvalue:.2g}."
        paragraphs = filter(None, [*self._findings(), self._unconverged()])
        return "\n".join([headline, *map(wrapped, paragraphs)])

    def _repr_html_(self) -> str:
        pvalues, ranks = self._pvalues, self._usable_ranks
        shapes = np.array([self._shape(k) if p < self.alpha else "" for k, p in enumerate(pvalues)])
        means = ranks.sum(axis=0) / max(len(ranks), 1)
        columns = [
            Column("mean rank", means, lambda row: f"{means[row]:.1f}"),
            Column("pvalue", pvalues, lambda row: f"{pvalues[row]:.2g}"),
            Column("posterior", shapes, lambda row: str(shapes[row])),
        ]
        return as_html(repr(self), Table("", self._names, columns, np.argsort(pvalues)))

    @cached_property
    def _names(self) -> list[str]:
        own = [] if self.likelihood_ranks is None else [self.likelihood_name]
        return [*Labels(self.ranks, 1), *own]

    @cached_property
    def _all_ranks(self) -> np.ndarray:
        return flatten((self.ranks, self.likelihood_ranks), 1)

    @property
    def _usable_ranks(self) -> np.ndarray:
        return self._all_ranks[self.stop != Stop.NON_FINITE]

    @property
    def _band(self) -> Band:
        return Band.of(len(self._usable_ranks), self.alpha / self._num_tests)

    @property
    def _num_tests(self) -> float:
        return len(self._names) / (1 - _FOR_THE_DATA)

    @cached_property
    def _pvalues(self) -> np.ndarray:
        """Of each quantity, at the level of the whole model."""
        return np.minimum(self._num_tests * uniformity.ecdf_pvalues(self._usable_ranks), 1)

    @property
    def _data_pvalue(self) -> float:
        if (pvalues := self.data_pvalues) is None:
            return 1.0
        return min(pvalues.min() * len(pvalues) / _FOR_THE_DATA, 1.0)

    @cached_property
    def _is_open(self) -> bool:
        """Whether the unconverged fits alone could carry a line out of its band, or keep it in."""
        if not self.num_unconverged:
            return False
        room = (self._band.high - len(self._usable_ranks) * SHARES).min()
        others = uniformity.ecdf_pvalues(self._all_ranks[self.stop == Stop.CONVERGED])
        return bool(self.num_unconverged > room or self._num_tests * others.min() < self.alpha)

    def _shape(self, row: int) -> str:
        return uniformity.shape_of(self._usable_ranks[:, row])

    def _findings(self) -> list[str]:
        found, order = [], np.argsort(self._pvalues, kind="stable")
        failed, count = order[self._pvalues[order] < self.alpha], len(Labels(self.ranks, 1))
        if (rows := failed[failed < count]).size:
            named = (f"{short_name(self._names[k])} is {self._shape(k)}" for k in rows)
            found.append(f"In the posteriors, {some_of(named, rows.size, _MOST_NAMED)}.")
        if count in failed:
            how = _OF_THE_LIKELIHOOD.get(self._shape(count), "otherwise")
            found.append(
                f"By their {self.likelihood_name}, the draws fit the data {how} than the true "
                "values do."
            )
        if self.data_pvalues is None:
            found.append("Every fit had the same data, so only the prior was tested. Let simulate "
                         "pass the data to the target as an argument.")  # fmt: skip
        elif self._data_pvalue < self.alpha:
            name = short_name(self._names[self.data_pvalues.argmin()])
            found.append(
                f"The error of {name} depends on the data: the fits ignore or overrate them."
            )
        if self.pvalue < self.alpha:
            return [*found, _WHAT_TO_DO]
        if self.num_missing:
            return [*found, f"It was stopped with {plural(self.num_missing, 'fit')} to go."]
        return found + ["The true values rank among the draws as chance has it."] * bool(self)

    def _unconverged(self) -> str:
        if not self.num_unconverged:
            return ""
        has_failed = self.stop != Stop.CONVERGED
        codes, counts = np.unique(self.stop[has_failed], return_counts=True)
        reasons = ", ".join(f"{n:,} {Stop(x).in_words}" for x, n in zip(codes, counts, strict=True))
        effect = "That is too few to change the answer."
        if self._is_open:
            effect = "They could change the answer. Narrow the prior, or fit one of them alone."
        place = _place_of(has_failed, self.parameters)
        return f"{plural(self.num_unconverged, 'fit')} did not converge: {reasons}. {place}{effect}"


def _place_of(flags: np.ndarray, parameters: PyTree) -> str:
    """Where in the prior those fits lie, by the parameter that tells them best from the others."""
    if flags.all():
        return ""
    values: Any = flatten(jax.tree.map(np.asarray, parameters), 1).astype(float)
    distances = abs(values - np.median(values, axis=0))
    tests = stats.mannwhitneyu(*(np.hstack([values, distances])[x] for x in (flags, ~flags)))
    pvalues = np.nan_to_num(tests.pvalue, nan=1)
    is_far, row = divmod(int(pvalues.argmin()), values.shape[1])
    if pvalues.min() * len(pvalues) > 0.1:
        return "They do not gather in any one part of the prior. "
    there, elsewhere = (np.median(values[x, row]) for x in (flags, ~flags))
    name = short_name(Labels(parameters, 1)[row])
    if is_far:
        return f"They lie where {name} is far out in its prior. "
    side = "low" if there < elsewhere else "high"
    values = f"near {significant(there)} (others {significant(elsewhere)})"
    return f"They lie where {name} is {side}, {values}. "
