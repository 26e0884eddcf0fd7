"""The shortest interval, and summaries of angles."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdiag as jd
from tests.support import ar1, assert_trees_close, strict

SKEWED = np.exp(ar1(0.5, (4, 500, 3)))
TURN = 2 * np.pi


def shortest(values, prob, weights=None, period=None):
    """By trying every start."""
    order = np.argsort(values, axis=None)
    rising = values.ravel()[order].astype(float)
    weights = np.ones(order.size) if weights is None else weights.ravel()[order]
    ends, more = rising, weights
    if period:
        ends, more = np.concatenate([rising, rising + period]), np.tile(weights, 2)
    enough = (
        np.flatnonzero(np.cumsum(more[i:]) > prob * weights.sum()) + i for i in range(order.size)
    )
    intervals = [
        (low, ends[lasts[0]]) for low, lasts in zip(rising, enough, strict=True) if lasts.size
    ]
    return np.array(min(intervals, key=np.diff))


def wrapped(angles, start=-np.pi):
    return (angles - start) % TURN + start


def test_it_equals_arviz():
    az = pytest.importorskip("arviz")
    # In float64, 0.29 of 100 is just under 29.
    for draws, prob in ((SKEWED, 0.94), (SKEWED[:3, :333], 0.5), (SKEWED[:, :25], 0.29)):
        for values in (draws, draws.astype(float) + 1e9, (5 * draws).astype(np.int32)):
            expected = [az.hdi(values[..., i].ravel(), prob) for i in range(3)]
            np.testing.assert_array_equal(jd.hdi(values, prob), np.transpose(expected))


def test_it_approaches_the_interval_of_equal_density():
    draws = stats.gamma(3).ppf((np.arange(20_000) + 0.5) / 20_000)
    low, high = jd.hdi(draws, 0.9)
    assert stats.gamma(3).cdf(high) - stats.gamma(3).cdf(low) == pytest.approx(0.9, abs=1e-4)
    assert stats.gamma(3).pdf(low) == pytest.approx(stats.gamma(3).pdf(high), rel=2e-3)


def test_unequal_chains_are_pooled():
    lengths = [500, 301, 77, 400]
    pooled = np.concatenate([x[:n, 0] for x, n in zip(SKEWED, lengths, strict=True)])
    assert_trees_close(jd.hdi(SKEWED, 0.8, num_draws=lengths)[:, 0], shortest(pooled, 0.8), 0)


def test_weights_count_as_repeats():
    draws = SKEWED[:, :100, 0]
    counts = np.random.default_rng(0).integers(0, 4, draws.shape)
    with np.errstate(divide="ignore"):
        logs = np.log(counts)
    expected = shortest(np.repeat(draws.ravel(), counts.ravel()), 0.777)
    assert_trees_close(jd.hdi(draws, 0.777, log_weights=logs), expected, 0)
    assert_trees_close(jd.summary(draws, hdi=0.777, log_weights=logs).hdi, expected, 0)
    assert_trees_close(jd.hdi(SKEWED, log_weights=np.zeros((4, 500))), jd.hdi(SKEWED), 0)


def test_undefined_values():
    draws = SKEWED.copy()
    draws[..., 0], draws[2, 400, 1] = 3.0, np.inf
    found = np.asarray(jd.hdi(draws))
    assert found[:, 0].tolist() == [3, 3]
    assert np.isnan(found).tolist() == [[False, True, False]] * 2
    assert np.isfinite(jd.hdi(draws, num_draws=400)).all()
    assert np.isnan(jd.hdi(draws, num_draws=0)).all()
    assert jd.hdi(np.float32([2.0])).tolist() == [2, 2]
    for prob in (0, 1, 94):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            jd.hdi(draws, prob)


@pytest.mark.slow
def test_traced_lengths_probabilities_and_weights():
    logs, lengths = np.log(SKEWED[..., 1]), np.int32([500, 301, 77, 400])

    def intervals(draws, length, lengths, prob, logs):
        summary = jd.summary(draws, hdi=0.5, circular="x[1]", num_draws=length)
        return (
            jd.hdi(draws, 0.29, num_draws=length),
            jd.hdi(draws, num_draws=lengths),
            jd.hdi(draws, prob),
            jd.hdi(draws, log_weights=logs),
            (summary.mean, summary.sd, summary.hdi, summary.mcse_sd, summary.rhat),
        )

    arguments = SKEWED, np.int32(25), lengths, np.float32(0.75), logs
    with strict():
        assert_trees_close(jax.jit(intervals)(*arguments), intervals(*arguments), 1e-5)


def test_a_summary_gains_two_columns():
    chains = jd.Chains(SKEWED, ["a", "b", "c"])
    frame = jd.summary(chains, hdi=0.94).to_pandas()
    assert_trees_close(frame.loc["b", ["hdi_3%", "hdi_97%"]].to_numpy(), jd.hdi(chains)["b"], 0)
    assert jd.summary(chains).hdi is None


@pytest.mark.parametrize("start", [-np.pi, 0.0])
def test_an_angle_is_summarised_across_the_wrap(start):
    straight = start - 0.1 + 0.4 * ar1(0.5, (4, 500), dtype=np.float64)
    draws = {"angle": wrapped(straight, start), "other": straight}
    found = jd.summary(draws, hdi=0.9, circular="ang*")
    assert found.mean["angle"] == pytest.approx(stats.circmean(straight, start + TURN, start))
    assert found.sd["angle"] == pytest.approx(stats.circstd(straight))
    for name in ("quantiles", "hdi"):
        own = getattr(found, name)
        assert_trees_close(own["angle"], wrapped(own["other"], start), 1e-9)
    for name, tolerance in {"rhat": 1e-6, "ess_bulk": 1e-6, "ess_tail": 1e-6}.items():
        own = getattr(found, name)
        assert_trees_close(own["angle"], own["other"], tolerance)
    assert found.sd["other"] == jd.summary(straight).sd


def test_the_errors_of_an_angle_match_the_scatter_of_its_estimates():
    found = jd.summary(wrapped(np.pi + 1.2 * ar1(0.6, (4, 200, 400))), circular="x")
    found = jax.device_get(found)
    # The scatter of 400 estimates is itself uncertain by 3.5%.
    assert stats.circstd(found.mean) == pytest.approx(np.mean(found.mcse_mean), rel=0.11)
    assert np.std(found.sd) == pytest.approx(np.mean(found.mcse_sd), rel=0.11)


def test_the_shortest_arc_may_pass_opposite_the_mean():
    rng = np.random.default_rng(0)
    centres = rng.choice([2.8, -2.8, 0.0], (4, 100), p=[0.2, 0.2, 0.6])
    angles = wrapped(centres + np.where(centres, 0.05, 0.8) * rng.standard_normal((4, 100)))
    weights = rng.uniform(0.5, 1, angles.shape)
    for own in (None, weights):
        logs = None if own is None else np.log(own)
        found = jd.summary(angles, hdi=0.301, circular="x", log_weights=logs)
        assert found.hdi[0] > 2 > -2 > found.hdi[1]
        assert_trees_close(found.hdi, wrapped(shortest(angles, 0.301, own, TURN)), 1e-9)
    assert found.mean == pytest.approx(np.angle(np.sum(weights * np.exp(1j * angles))))


def test_chains_at_opposite_angles_disagree():
    angles = wrapped(0.3 * ar1(0.0, (4, 500)) + np.float32([[0], [0], [np.pi], [np.pi]]))
    assert jd.summary(angles, circular="x").rhat > 1.5


def test_angles_among_other_variables():
    draws = wrapped(np.pi + 0.1 * ar1(0.0, (4, 100, 3)))
    draws[..., 2] = 3.0
    found = jd.summary(draws, names=["a", "b", "c"], circular=["b", "c"])
    assert found.sd[0] > 3 > 0.2 > found.sd[1]
    assert (found.mean[2], found.sd[2]) == (3, 0)
    chosen = jd.summary(draws, names=["a", "b", "c"], circular=["b", "c"], variables=["a", "b"])
    assert_trees_close(chosen.sd, found.sd[:2])
    with pytest.raises(ValueError, match="No variable matches 'phi'"):
        jd.summary(draws, circular="phi")


@pytest.mark.slowest
def test_draws_on_several_devices_or_on_disk(tmp_path, on_jax):
    def columns(draws):
        summary = jd.summary(draws, hdi=0.9, circular="x[2]", variables="x")
        return jd.hdi(draws), summary.hdi, summary.sd, jd.summary(draws, circular="x[0]").mean

    mesh = jax.sharding.Mesh(jax.devices(), "chains")
    spread = jax.device_put(SKEWED, jax.NamedSharding(mesh, jax.P("chains")))
    np.save(tmp_path / "draws.npy", SKEWED)
    with jax.disable_jit():
        expected = columns(SKEWED)
    for draws in (spread, np.load(tmp_path / "draws.npy", mmap_mode="r")):
        assert_trees_close(columns(draws), expected)
