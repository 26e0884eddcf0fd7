"""The sums over a run's steps, against float64 and however the steps are sliced."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxdiag._ops import on_host
from jaxdiag._sampling.sums import REPAY_EVERY, Energy, added, zero_sum


def energy_of(energies, cuts):
    with on_host():
        sums = Energy.empty(np.zeros(len(energies), "f4"))
        for start, part in zip([0, *cuts], np.split(energies, cuts, axis=1), strict=True):
            sums = sums.add(part, np.int32(start))
    return sums


@given(st.sets(st.integers(1, 299)), st.integers(0, 5))
def test_slices_do_not_change_a_bit(cuts, num_unknown):
    energies = np.random.default_rng(0).normal(1e4, 1, (2, 300)).astype("f4")
    energies[0, :num_unknown] = energies[1, 100 : 100 + num_unknown] = np.nan
    sliced = energy_of(energies, sorted(cuts))
    jax.tree.map(np.testing.assert_array_equal, sliced, energy_of(energies, []))
    known = energies[0, num_unknown:].astype(float)
    expected = (np.diff(known) ** 2).sum() / (len(known) * known.var())
    np.testing.assert_allclose(sliced.ebfmi[0], expected, rtol=1e-3)


def test_a_sum_does_not_stall_in_float32():
    with on_host():
        sums, block = zero_sum(np.zeros(1, "f4")), np.full((1, REPAY_EVERY), 0.1, "f4")
        for index in range(2**13):
            sums = added(sums, block, np.int32(index * REPAY_EVERY))
    most_error = REPAY_EVERY * 2.0**-24  # that of one plain sum between two repayments
    np.testing.assert_allclose(sums.value, 0.1 * 2**13 * REPAY_EVERY, rtol=most_error)
