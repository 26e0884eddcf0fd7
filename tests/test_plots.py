"""Most draws have one shape, so that the tests share their compiled programs."""

import io
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag import plots
from jaxdiag.plots import _chain_panels
from jaxdiag.plots._rank_ecdf import rank_ecdf_of
from tests.support import ar1

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def draws():
    return ar1(0.1, (4, 400, 4), seed=1, dtype=np.float64)


def titles(figure):
    return [title for ax in figure.axes if (title := ax.get_title(loc="left"))]


def notes(ax):
    return [text.get_text() for text in ax.texts]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


ODD_NAMES = ["$x^$", r"$\broken$", "_hidden", "line\nbreak"]


@pytest.fixture
def odd(draws):
    draws[..., 0], draws[..., 1] = 2.5, np.nan
    draws[0, 3:5, 2] = np.inf, -1.7e308
    draws[..., 3] = np.arange(4)[:, None]
    stats = {"energy__": draws[..., 2], "divergent__": 1.0 * (draws[..., 2] > 2)}
    return jd.Chains(draws, ODD_NAMES, stats)


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"calibration", "energy", "pairs"}))
@pytest.mark.slow
def test_every_plot_survives_odd_values_and_names(name, odd):
    figure = render(getattr(plots, name)(odd))
    assert titles(figure) == [*ODD_NAMES[:3], r"line\nbreak"]
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


def test_the_plots_of_the_sampler_survive_them_too(odd):
    assert [ax.get_xlabel() for ax in render(plots.pairs(odd)).axes[-4:-1]] == ODD_NAMES[:3]
    assert titles(render(plots.energy(odd))) == [f"chain {i}" for i in range(4)]


def test_unequal_weighted_chains_are_shown_whole(draws):
    lengths = np.array([400, 200, 300, 400])
    draws[np.arange(400) >= lengths[:, None]] = np.nan
    draws[0, 200:, 0] += 3
    chains = jd.Chains(draws[..., :1], ["a"], num_draws=lengths, log_weights=draws[..., 1] / 9)
    figure = plots.overview(chains)
    assert figure.get_suptitle().startswith("Not converged (1 failing, khat of the weights")
    assert "4 chains x 200 to 400 draws" in figure.get_suptitle()
    np.testing.assert_array_equal(figure.axes[0].lines[2].get_ydata(), draws[2, :, 0])
    assert "NaN or infinite" not in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize("phi", [0, 0.9])
@pytest.mark.slow
def test_sound_chains_seldom_leave_the_band_of_the_rank_ecdf(phi):
    runs = np.moveaxis(ar1(phi, (4, 1000, 100)), 2, 0)
    assert np.mean([rank_ecdf_of(run).num_outside > 0 for run in runs]) <= 0.1


def test_a_stray_chain_does_not_widen_the_band(draws):
    draws[0, :, 0] += 0.5
    stray, sound = plots.rank_ecdf(draws[..., :2]).axes
    assert "chains outside" in notes(stray)[0]
    assert not notes(sound)
    share = np.mean(draws[0, :, 0] < np.median(draws[..., 0]))
    assert np.interp(50, *stray.lines[0].get_data()) == pytest.approx(share - 0.5, abs=0.005)


def test_pairs_show_where_the_divergences_lie():
    draws = ar1(0.0, (4, 400, 20))
    flags = draws[..., 13] < -2
    figure = plots.pairs(
        jd.Chains(draws, list("abcdefghijklmnopqrst"), {"diverging": flags}), max_variables=2
    )
    assert figure.axes[1].get_xlabel() == "n"
    np.testing.assert_array_equal(line(figure.axes[1], "divergence").get_xdata(), draws[flags, 13])


def test_energy_cites_the_ebfmi():
    energies = ar1(0.9, (2, 400))
    cited = [ax.get_title(loc="right") for ax in plots.energy(energies).axes]
    assert cited == [f"E-BFMI {x:.2f}" for x in jd.ebfmi(energies).tolist()]
    with pytest.raises(ValueError, match="no energies"):
        plots.energy({"a": energies, "b": energies})


def test_the_worst_variables_come_first_and_the_title_covers_all(draws):
    draws[0, :, 3] += 3
    draws[0, :, 1] += 1
    draws[..., 0] = 1
    tree = {"a": draws[..., :2], "b": draws[..., 2:], "unwanted": draws[..., 3]}
    figure = plots.ranks(tree, variables=["a", "b"], max_variables=3, num_draws=400)
    assert titles(figure) == ["b[1]", "a[1]", "b[0]"]
    assert figure.get_suptitle().endswith("4 chains x 400 draws, the worst 3 of 4 variables")
    assert np.mean(figure.axes[0].lines[0].get_ydata()[-5:]) > 3


def test_the_overview_states_the_verdict(draws):
    assert plots.overview(draws).get_suptitle().startswith("Converged: ")
    draws[0, :, 1] += 1
    draws[0, 0, 2] = np.nan
    assert (
        plots.overview(draws).get_suptitle().startswith("Not converged (1 failing, 1 not finite)")
    )


def test_the_overview_shades_only_a_burn_in_that_changes_the_verdict():
    def shaded(draws):
        patches = (x for ax in plots.overview(draws).axes for x in ax.patches)
        return {x.get_width() for x in patches if "burn-in" in str(x.get_label())}

    sound = ar1(0.3, (4, 1000, 200))
    draws = sound[..., np.flatnonzero(jd.heidelberger_welch(sound).start.any(axis=0))[:2]]
    assert jd.check(draws)
    assert shaded(draws) == set()
    draws[:, :20] += 50
    assert shaded(draws) == {100}


def test_variables_and_layout(draws):
    tree = {"mu": draws[..., 0].T, "theta": draws[..., 1:].swapaxes(0, 1)}
    figure = plots.ranks(tree, variables="theta[*]", chain_axis=1, draw_axis=0, num_draws=300)
    assert titles(figure) == ["theta[0]", "theta[1]", "theta[2]"]
    assert "4 chains x 300 draws" in figure.get_suptitle()


def test_a_run_shows_only_the_draws_that_it_made():
    def step(key, _):
        return {"mu": jax.random.normal(key, (4,))}, None

    criterion = jd.criteria.Threshold(lambda draws, **_: np.float32(0), max=1)
    start = {"mu": np.zeros(4, np.float32)}
    run = jd.sample_until(jax.random.key(0), step, start, criterion, min_steps=50, capacity=200)
    figure = plots.ranks(run)
    assert titles(figure) == ["mu"]
    assert "4 chains x 50 draws" in figure.get_suptitle()


def test_the_trace_marks_burn_in_and_divergences(draws):
    draws[1, :70, 0] += 10
    draws[2, :, 1] += 5 * (np.arange(400) < 190)
    divergent = np.zeros((4, 400))
    divergent[3, 123] = 1
    first, second, *_ = plots.trace(jd.Chains(draws, list("abcd"), {"divergent__": divergent})).axes
    np.testing.assert_array_equal(first.lines[1].get_ydata(), draws[1, :, 0])
    assert first.patches[0].get_width() == jd.heidelberger_welch(draws).start[:, 0].max() >= 80
    assert line(first, "divergence").get_xdata().tolist() == [123]
    assert "1 of 4 chains not stationary" in notes(second)[0]


def test_a_long_trace_keeps_its_spike(draws, monkeypatch):
    monkeypatch.setattr(_chain_panels, "_MOST_TRACE_POINTS", 30)
    draws[0, 127, 0] = 50
    drawn = plots.trace(draws).axes[0].lines[0].get_ydata()
    assert len(drawn) <= 30
    assert (drawn.min(), drawn.max()) == (draws[0, :, 0].min(), 50)


def test_ranks_of_a_mixed_discrete_variable_are_flat():
    flips = np.random.default_rng(0).random((4, 20_000)) < 0.1
    for chain in plots.ranks(flips).axes[0].lines[:4]:
        np.testing.assert_allclose(chain.get_ydata(), 1, atol=0.12)


def test_curves_are_the_diagnostics(draws):
    def assert_shows(curve, point, expected):
        assert curve.get_ydata()[point] == pytest.approx(float(expected), rel=1e-5)

    sizes, factors = plots.run_length(draws, max_rhat=1.05, min_ess=100).axes[2:4]
    half = jd.check(draws, num_draws=200).values
    assert line(sizes, "bulk ESS").get_xdata()[9] == 200
    assert_shows(line(sizes, "bulk ESS"), 9, half["ess_bulk"][1])
    assert_shows(line(sizes, "tail ESS"), 9, half["ess_tail"][1])
    assert_shows(factors.lines[0], 9, half["rhat"][1])
    assert_shows(line(sizes, "threshold"), 0, 100)
    assert_shows(line(factors, "threshold"), 0, 1.05)
    bound = line(plots.shrink(draws).axes[1], "97.5% bound")
    assert_shows(bound, 9, jd.psrf(draws, num_draws=200).upper[1])
    assert_shows(
        plots.geweke(draws).axes[1].lines[2],
        -1,
        jd.geweke(draws[:, np.r_[200:400, :200]], num_draws=200)[2, 1],
    )
    expected = jd.autocorrelation(draws, max_lag=20)[2, 3, 1]
    assert_shows(plots.autocorrelation(draws).axes[1].lines[2], 3, expected)


def test_one_chain_of_one_draw():
    figure = render(plots.overview(np.ones(1, np.float32)))
    assert figure.get_suptitle().startswith("Not converged")
    assert notes(figure.axes[1]) == ["needs two chains"]


def test_one_stray_among_500_chains_stands_out():
    draws = ar1(0.5, (500, 30))
    draws[77] += 20
    figure = render(plots.ranks(draws, chain_axis=0))
    assert figure.axes[0].lines[500].get_ydata().tolist() == [0, 0, 3, 3]
    assert len(figure.legends[0].texts) == 2


@pytest.mark.parametrize(
    ("shape", "choice", "message"),
    [
        ((4, 0), {}, "nothing to plot"),
        ((4, 9, 0), {}, "nothing to plot"),
        ((4, 9), {"variables": "y"}, "No variable matches 'y'"),
        ((4, 9), {"max_variables": 0}, "max_variables=0 is too small"),
        ((4, 9, 500), {"max_variables": 500}, "Lower max_variables"),
    ],
)
def test_bad_input(shape, choice, message):
    with pytest.raises(ValueError, match=message):
        plots.trace(np.zeros(shape), **choice)


def test_a_figure_shows_in_a_notebook_without_pyplot():
    script = """
import sys, numpy, jaxdiag
jaxdiag.plots
assert "matplotlib" not in sys.modules
import matplotlib
before = dict(dict.items(matplotlib.rcParams))
assert jaxdiag.plots.ranks(numpy.eye(4))._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
assert dict(dict.items(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
