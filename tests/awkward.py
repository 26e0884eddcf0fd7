"""Draws that break careless code, side by side in one array."""

import numpy as np

from tests.support import ar1

SHAPE = (4, 1000)
HEALTHY = ar1(0.3, SHAPE)
CHAIN, TIME = np.indices(SHAPE)


def with_value(value):
    return np.where((CHAIN == 2) & (TIME == 617), value, HEALTHY)


def ones(share):
    shuffled = np.random.default_rng(1).permutation(HEALTHY.size).reshape(SHAPE)
    return shuffled < share * HEALTHY.size


CASES = {
    "healthy": HEALTHY,
    "constant": np.full(SHAPE, 0.1),
    "each_stuck": 0.1 + CHAIN,
    "one_stuck": np.where(CHAIN == 0, 0.1, HEALTHY),
    "still_window": np.where(TIME < 150, 0.1, HEALTHY),
    "nan": with_value(np.nan),
    "inf": with_value(np.inf),
    "minus_inf": with_value(-np.inf),
    "half_ones": ones(0.5),
    "few_ones": ones(0.1),
    "few_zeros": ones(0.99),
    "antithetic": ar1(-0.99, SHAPE),
    "alternating": TIME % 2,
    "tiny": HEALTHY * np.float32(1e-30),
    "huge": HEALTHY * np.float32(1e30),
    "many_magnitudes": np.exp(15 * HEALTHY.astype(float)),
    "unequal_spread": HEALTHY * np.where(CHAIN == 0, 0.3, 1),
    "cauchy": ar1(0, SHAPE, 1) / ar1(0, SHAPE, 2),
    "early_shift": HEALTHY + 10 * (TIME < 150),
    "healthy_again": HEALTHY,
}
DRAWS = np.stack(list(CASES.values()), axis=-1).astype(np.float32)
