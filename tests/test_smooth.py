import math
import re
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdiag as jd
from jaxdiag._ops.blocks import ACCELERATOR_BLOCK
from tests.support import ar1, assert_trees_close, strict, with_ties

SHAPE, USED = (3, 40, 3), 31
# With every argument traced, the tests of an objective share one program.
OBJECTIVES = {
    "ess": lambda x, width, n: jd.smooth.ess(x, 40 * width, num_draws=n),
    "rhat": lambda x, width, n: jd.smooth.rhat(x, width, num_draws=n),
    "ksd": lambda x, width, n: jd.smooth.ksd(x, 1 - x / 2, bandwidth=5 * width, num_draws=n),
}


@cache
def differentiated(name):
    """Values, reverse gradients and the forward derivative along a direction, in float64."""

    @jax.jit
    def compute(x, width, n, direction):
        def total(x, width):
            values = OBJECTIVES[name](x, width, n)
            return jnp.nansum(values), values

        grads, values = jax.grad(total, (0, 1), has_aux=True)(x, width)
        return values, grads, jax.jvp(total, (x, width), direction, has_aux=True)[1]

    def call(x, width=0.2, n=USED, direction=None):
        with strict(x64=True):
            result = compute(x, width, n, direction or (np.ones(SHAPE), 1.0))
        return jax.tree.map(np.asarray, result)

    return call


def awkward_draws(seed=0):
    """Ties, a constant component, and draws of an odd length within a longer buffer."""
    draws = with_ties(ar1(0.5, SHAPE, seed, np.float64), seed)
    draws[..., 2] = 3.0
    return draws


def direct_ksd(x, s, c=1.0):
    """The double sum, with the derivatives of the kernel written out as matrices."""
    total = 0.0
    for xi, si in zip(x, s, strict=True):
        for xj, sj in zip(x, s, strict=True):
            gap = xi - xj
            base = c**2 + gap @ gap
            along_x = -gap * base**-1.5
            mixed = np.eye(len(gap)) * base**-1.5 - 3 * np.outer(gap, gap) * base**-2.5
            total += si @ sj * base**-0.5 + sj @ along_x - si @ along_x + np.trace(mixed)
    return np.sqrt(total) / len(x)


@pytest.mark.parametrize("name", OBJECTIVES)
class TestGradients:
    @pytest.mark.slow
    def test_agree_with_finite_differences(self, name):
        x, step = awkward_draws(), 1e-7
        for seed in range(3):
            dx, dw = np.random.default_rng(seed).standard_normal(SHAPE), seed - 1.0
            dx[..., 2] = 0
            _, (by_x, by_width), forward = differentiated(name)(x, direction=(dx, dw))
            above, below = (
                np.nansum(differentiated(name)(x + h * dx, 0.2 + h * dw)[0]) for h in (step, -step)
            )
            expected = (above - below) / (2 * step)
            assert forward == pytest.approx(expected, rel=1e-5)
            assert np.sum(by_x * dx) + by_width * dw == pytest.approx(expected, rel=1e-5)

    @pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
    def test_ignore_what_lies_beyond_num_draws(self, name, junk):
        x = awkward_draws()
        expected = differentiated(name)(x)
        x[:, USED:] = junk
        values, grads, forward = differentiated(name)(x)
        assert_trees_close((values, grads, forward), expected, rtol=1e-12)
        assert np.isfinite(grads[0]).all()
        assert not grads[0][:, USED:].any()


@pytest.mark.parametrize("name", ["ess", "rhat"])
class TestPerComponent:
    def test_faulty_components_are_nan_alone(self, name):
        x = awkward_draws()
        healthy = differentiated(name)(x)[0][0]
        x[0, 3, 1] = np.nan
        values, grads, _ = differentiated(name)(x)
        np.testing.assert_array_equal(values, [healthy, np.nan, np.nan])
        assert all(np.isfinite(own).all() for own in grads)

    def test_too_few_draws_or_a_traced_bad_width_give_nan(self, name):
        assert np.isnan(differentiated(name)(awkward_draws(), n=3)[0]).all()
        assert np.isnan(differentiated(name)(awkward_draws(), -1.0)[0]).all()

    @given(seed=st.integers(0, 1000), power=st.integers(-100, 100), shift=st.floats(-1e3, 1e3))
    def test_units_and_the_order_of_chains_do_not_matter(self, name, seed, power, shift):
        x = awkward_draws(seed)
        moved = -(x[::-1] + shift) * 10.0**power
        assert_trees_close(differentiated(name)(moved)[0], differentiated(name)(x)[0], rtol=1e-8)


class TestEss:
    def test_is_near_the_truth_on_ar1_chains(self):
        phis = np.array([-0.5, 0.0, 0.5, 0.9])
        draws = np.stack([ar1(phi, (4, 25_000), seed) for seed, phi in enumerate(phis)], axis=2)
        for bandwidth in (60, 100):
            truth = 100_000 * (1 - phis) / (1 + phis)
            assert_trees_close(jd.smooth.ess(draws, bandwidth), truth, rtol=0.15)

    def test_equals_the_sum_over_lags(self):
        x = awkward_draws()
        halves = np.concatenate([x[:, :15, 0], x[:, 16:USED, 0]])
        centred = halves - halves.mean(axis=1, keepdims=True)
        lagged = np.array([np.sum(centred[:, t:] * centred[:, : 15 - t]) / 90 for t in range(8)])
        lagged += halves.mean(axis=1).var(ddof=1)
        window = np.r_[1, 1, (1 + np.cos(np.pi * np.arange(6) / 6)) / 2]
        tau = 2 * window @ lagged / lagged[0] - 1
        assert differentiated("ess")(x)[0][0] == pytest.approx(90 / tau)

    def test_alternating_draws_are_capped(self):
        x = np.broadcast_to(np.cos(3.0 * np.arange(40))[:, None], SHAPE).copy()
        values = differentiated("ess")(x, n=40)[0]
        assert np.all((values > 120) & (values <= 120 * np.log10(120) * (1 + 1e-12)))


class TestRhat:
    def test_tends_to_rhat(self):
        x = with_ties(ar1(0.5, (4, 301)))
        first = np.arange(4)[:, None] == 0
        balanced = np.random.default_rng(0).permutation(np.arange(x.size) % 2).reshape(x.shape)
        cases = [x, x + first, x * (1 + 2 * first), np.exp(x), np.round(x) + first, balanced]
        draws = np.stack(cases, axis=2).astype(np.float32)
        with strict():
            errors = [abs(jd.smooth.rhat(draws, t) - jd.rhat(draws)) for t in (1, 0.01, 1e-6)]
        assert errors[0].max() > errors[1].max()
        assert errors[1].max() < 5e-3
        assert errors[2].max() < 1e-4

    def test_soft_ranks_are_those_of_all_pairs(self):
        x = awkward_draws()
        x[0] += 3  # so that the bulk decides
        halves = np.concatenate([x[:, :15, 0], x[:, 16:USED, 0]])
        gaps = np.subtract.outer(halves, halves.ravel()) / (0.2 * x[:, :USED, 0].std(ddof=1))
        scores = stats.norm.ppf((stats.laplace.cdf(gaps).sum(axis=2) + 1 / 8) / 90.25)
        ratio = scores.mean(axis=1).var(ddof=1) / scores.var(axis=1, ddof=1).mean()
        assert differentiated("rhat")(x)[0][0] == pytest.approx(np.sqrt(14 / 15 + ratio))


class TestKsd:
    def test_equals_the_double_sum(self):
        x = awkward_draws()
        points = x[:, :USED].reshape(-1, 3)
        expected = direct_ksd(points, 1 - points / 2, c=2.0)
        assert differentiated("ksd")(x, 0.4)[0] == pytest.approx(expected, rel=1e-12)

    def test_takes_pytrees_with_draws_first_far_from_the_origin(self):
        noise = 30 * with_ties(ar1(0.5, (2, 25, 3)))
        x, s = noise + np.float32(1e5), -noise / 900

        def as_tree(x):
            return {"a": x[..., 0].T, "b": x[..., 1:].swapaxes(0, 1)}

        with strict():
            value = jd.smooth.ksd(as_tree(x), as_tree(s), chain_axis=1, draw_axis=0)
        expected = direct_ksd(x.reshape(-1, 3).astype(float), s.reshape(-1, 3).astype(float))
        assert value.dtype == np.float32
        assert value == pytest.approx(expected, rel=1e-5)

    def test_blocks_of_wide_host_draws_add_up(self):
        # Copies of the points leave the V-statistic as it is.
        x = ar1(0.0, (1, 37, 3), dtype=np.float64)
        copies = np.tile(x, (3, 9, 1))
        expected = direct_ksd(x[0], -x[0])
        assert jd.smooth.ksd(copies + 1e9, -copies) == pytest.approx(expected, rel=1e-5)

    def test_is_nan_without_usable_draws(self):
        x = awkward_draws()
        assert np.isnan(differentiated("ksd")(x, n=0)[0])
        x[0, 0, 0] = np.inf
        assert np.isnan(differentiated("ksd")(x)[0])


def test_gradients_export_for_accelerators_without_a_quadratic_array():
    def every(x, n):
        values = [own(x, 0.1, n).sum() for own in OBJECTIVES.values()]
        return sum(values) + jd.smooth.jump(x[:, 0], x[:, 1], 0.5)

    export = jax.export.export(jax.jit(jax.value_and_grad(every)), platforms=("cuda", "tpu"))
    program = export(np.zeros((4, 10_000), np.float32), USED).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", program))
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert 40_000 <= largest <= ACCELERATOR_BLOCK < 40_000**2 / 40


class TestJump:
    start, end = np.random.default_rng(0).standard_normal((2, 8, 3))
    accept = np.linspace(0, 1, 8)

    def test_is_the_mean_log_jump_of_x_and_its_centred_square(self):
        weight = self.accept[:, None]
        centre = np.mean(self.start + weight * (self.end - self.start) / 2, axis=0)
        moves = [self.end - self.start, (self.end - centre) ** 2 - (self.start - centre) ** 2]
        expected = np.log(np.mean(weight * np.square(moves), axis=1)).mean()
        for scale in (1e-20, 1.0, 1e20):
            start, end = (
                {"a": x[:, 0], "b": x[:, 1:]}
                for x in np.float32(scale * np.array([self.start, self.end]))
            )
            with strict():
                value = jd.smooth.jump(start, end, np.float32(self.accept))
            assert value == pytest.approx(expected + 3 * np.log(scale), rel=1e-5)

    def test_gradient_agrees_with_finite_differences_despite_a_rejected_overflow(self):
        start, end = self.start.copy(), self.end.copy()
        start[:, 2] = end[:, 2] = 1.0
        end[0] = np.inf
        point = (start, end, self.accept)
        rng = np.random.default_rng(1)
        direction = (*rng.standard_normal((2, 8, 3)) * [1, 1, 0], self.accept)
        with strict(x64=True):
            grads = jax.jit(jax.grad(jd.smooth.jump, (0, 1, 2)))(*point)
            above, below = (
                float(jd.smooth.jump(*(x + h * d for x, d in zip(point, direction, strict=True))))
                for h in (1e-6, -1e-6)
            )
        slope = sum(np.vdot(g, d) for g, d in zip(grads, direction, strict=True))
        assert slope == pytest.approx((above - below) / 2e-6, rel=1e-6)

    def test_one_chain_is_scored_on_x_alone(self):
        value = jd.smooth.jump(np.zeros((1, 2)), np.array([[1.0, 4.0]]), 0.5)
        assert value == pytest.approx(np.log([0.5, 8]).mean())

    def test_several_steps_count_as_more_chains(self):
        args = (self.start, self.end, self.accept)
        stacked = jd.smooth.jump(*(x.reshape(2, 4, *x.shape[1:]) for x in args))
        assert stacked == pytest.approx(jd.smooth.jump(*args))

    def test_no_acceptance_is_low_but_finite(self):
        assert -np.inf < jd.smooth.jump(self.start, self.end, 0 * self.accept) < -50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: jd.smooth.ess(x, 0), "bandwidth=0 is out of range"),
        (lambda x: jd.smooth.rhat(x, -1.0), "temperature=-1.0 is out of range"),
        (lambda x: jax.jit(jd.smooth.rhat)(x, x), "temperature has shape"),
        (lambda x: jd.smooth.ksd(x, x[:, 1:]), "scores has the shapes"),
        (lambda x: jd.smooth.jump(x, {"x": x}, 1.0), "proposal has the shapes"),
        (lambda x: jd.smooth.jump(x, x, x[0]), "one probability per chain"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((2, 10), np.float32))
