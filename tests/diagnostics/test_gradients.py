from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ar1

MOMENT_BASED = {
    "rhat_basic": jd.rhat_basic,
    "rhat_nested": partial(jd.rhat_nested, num_superchains=2),
    "psrf": partial(jd.psrf, transform=True),
    "ess_mean": jd.ess_mean,
    "mcse_mean": jd.mcse_mean,
    "mcse_sd": jd.mcse_sd,
    "geweke": jd.geweke,
    "spectrum_glm": partial(jd.spectrum0, method="glm"),
    "spectrum_bartlett": partial(jd.spectrum0, method="bartlett"),
    "autocorrelation": jd.autocorrelation,
    "ebfmi": jd.ebfmi,
}
USED = 91


@pytest.mark.parametrize("name", MOMENT_BASED)
@pytest.mark.slowest
def test_both_modes_agree_with_finite_differences(name):
    """Beside a constant and a NaN component, with junk beyond a traced `num_draws`."""
    draws = ar1(0.5, (4, 120, 4), dtype=float)
    draws[..., 1], draws[..., 2], draws[0, 3, 3] = np.exp(draws[..., 1]), 7.0, np.nan
    draws[:, USED::2], draws[:, USED + 1 :: 2] = np.nan, np.inf
    direction = ar1(0, draws.shape, seed=1, dtype=float) * (np.arange(4) < 2)

    @jax.jit
    def derivatives(x, n):
        def total(x):
            return sum(map(jnp.nansum, jax.tree.leaves(jax.tree.map(jnp.square, finite(x)))))

        def finite(x):
            return jax.tree.map(
                lambda y: jnp.where(jnp.isnan(y), 0, y), MOMENT_BASED[name](x, num_draws=n)
            )

        return *jax.jvp(total, (x,), (direction,)), jax.grad(total)(x)

    with jax.enable_x64(True):
        _, forward, gradient = jax.device_get(derivatives(draws, USED))
        above, below = (float(derivatives(draws + h * direction, USED)[0]) for h in (1e-6, -1e-6))
    assert np.isfinite(gradient).all()
    assert not gradient[:, USED:].any()
    assert not gradient[..., 2].any()
    assert forward == pytest.approx((above - below) / 2e-6, rel=1e-5)
    assert np.sum(gradient * direction) == pytest.approx(forward, rel=1e-9)


def test_rank_statistics_are_flat():
    gradient = jax.jit(jax.grad(lambda x: jd.rhat(x) + jd.ess_tail(x)))(ar1(0.5, (4, 120)))
    assert not gradient.any()
