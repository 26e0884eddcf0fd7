import pickle
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import AIES, ESS, HMC, MCMC, NUTS, DiscreteHMCGibbs
from scipy import stats

import jaxdiag as jd
from jaxdiag.criteria import NestedRhat, Rhat
from jaxdiag.samplers._adapters.numpyro_kernel import private_copy
from jaxdiag.samplers._targets.arguments import Arguments, ModelData, has_same_data
from tests.samplers.models import assert_awkward_found, awkward, gaussian, shifted, two_modes
from tests.samplers.pausing import assert_warm_up_can_pause
from tests.samplers.truth import MEAN, QUICK, SD, assert_found, assert_same_run, logdensity, starts
from tests.support import ROOT, compilations

KEY = jax.random.key(0)


@pytest.mark.slow
def test_nuts_on_constrained_and_boolean_sites():
    def model(concentration, size):
        numpyro.sample("factor", dist.LKJCholesky(size, 2.0))
        shares = numpyro.sample("shares", dist.Dirichlet(concentration))
        numpyro.deterministic("first_is_larger", shares[0] > shares[1])

    run = jd.sample_numpyro(KEY, model, (np.float32([2, 2, 4]),), {"size": 2}, QUICK)
    shares = np.array([0.25, 0.25, 0.5])
    assert_found(run, shares, np.sqrt(shares * (1 - shares) / 9), site="shares")
    assert_found(run, 0.5, 0.5, site="first_is_larger")
    assert run.draws["first_is_larger"].dtype == bool
    constant, passed = jd.Status.CONSTANT, jd.Status.PASSED
    assert run.verdict.status["factor"].tolist() == [[constant, constant], [passed, passed]]
    assert np.std(run.draws["factor"][..., 1, 0]) == pytest.approx(np.sqrt(1 / 5), rel=0.15)
    assert run.num_divergent.shape == (4,)
    assert "has not moved" not in str(run)
    assert run.reliable == (run.num_divergent.sum() == 0)
    assert np.min(run.ebfmi) > 0.5
    assert np.min(run.info.accept_prob) > 0.7


@pytest.fixture(scope="module")
def hmc():
    return HMC(two_modes, num_steps=3, trajectory_length=None)


def fit_two_modes(kernel, distance, **options):
    init_params = {"x": starts(), "side": np.float32([-9, -9, 9, 9])}
    return jd.sample_numpyro(
        KEY, kernel, (np.float32([distance]),), None, QUICK, init_params=init_params, **options
    )


@pytest.mark.slow
def test_hmc_converges_and_the_kernel_is_left_alone(hmc):
    before = dict(vars(hmc))
    assert_found(fit_two_modes(hmc, 0), site="x")
    assert vars(hmc) == before


def test_chains_in_different_modes_fail_and_the_site_is_named(hmc):
    run = fit_two_modes(hmc, 9, max_steps=4000)
    assert run.stop == jd.Stop.MAX_STEPS
    assert run.verdict.status["side"] == jd.Status.FAILED
    assert "side" in str(run.verdict)


@pytest.mark.slowest
def test_a_run_resumes_in_a_new_process(hmc, tmp_path):
    stopped = fit_two_modes(hmc, 9, max_steps=1234)
    path = tmp_path / "run.pickle"
    path.write_bytes(pickle.dumps(jax.tree.map(np.asarray, stopped)))
    script = f"""
import pathlib, pickle, jax, numpy as np, jaxdiag as jd
from numpyro.infer import HMC
from tests.samplers.models import two_modes
from tests.samplers.truth import QUICK
path = pathlib.Path({str(path)!r})
kernel = HMC(two_modes, num_steps=3, trajectory_length=None)
key, stored = jax.random.key(0), pickle.loads(path.read_bytes())
run = jd.sample_numpyro(key, kernel, (np.float32([9]),), None, QUICK, resume=stored, max_steps=4000)
path.write_bytes(pickle.dumps(jax.tree.map(np.asarray, run)))
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
    assert_same_run(pickle.loads(path.read_bytes()), fit_two_modes(hmc, 9, max_steps=4000))


def test_aies_on_a_model_that_needs_the_values_of_its_data():
    def model(labels):
        numpyro.sample("x", dist.Normal(MEAN, SD).expand([len(np.unique(labels))]))

    run = jd.sample_numpyro(KEY, AIES(model), (np.array([7, 7, 8]),), None, QUICK, num_chains=8)
    assert_found(run, site="x")
    assert run.num_divergent is None
    with pytest.raises(ValueError, match="argument 'labels' has changed"):
        jd.sample_numpyro(KEY, AIES(model), (np.array([7, 8, 8]),), resume=run)


@pytest.mark.slowest
def test_a_run_does_not_continue_on_other_data(hmc):
    run = fit_two_modes(hmc, 0)
    with pytest.raises(ValueError, match=r"argument 'distance' has changed.*another posterior"):
        fit_two_modes(hmc, 0.1, resume=run)
    with pytest.raises(ValueError, match="argument 'distance' is missing"):
        jd.sample_numpyro(KEY, hmc, resume=run)

    def resumed(distance):
        return jd.sample_numpyro(KEY, hmc, (distance,), None, QUICK, resume=run, max_steps=5000)

    runs = jax.jit(jax.vmap(resumed))(np.float32([[0], [0.1]]))
    assert runs.stop.tolist() == [jd.Stop.CONVERGED, jd.Stop.NON_FINITE]


def regression(x, y=None, prior={"sd": 1.0}, link="logit"):  # noqa: B006
    """Only its signature matters."""


X = np.float64([0.1, np.nan])


@pytest.mark.parametrize(
    ("args", "kwargs", "complaint"),
    [
        ((X.astype("f4"),), {"y": jnp.arange(2), "link": "logit"}, None),
        ((X,), {}, "'y' has changed"),
        ((X[:1], np.arange(2)), {}, "'x' has changed"),
        ((X, np.arange(2)), {"link": "probit"}, "'link' has changed"),
        ((X, np.arange(2), {"sd": 2.0}), {}, r"'prior\['sd'\]' has changed"),
    ],
)
def test_arguments_are_compared_by_name_and_value(args, kwargs, complaint):
    def data(*args, **kwargs):
        return ModelData.of(
            regression, args, kwargs, Arguments.of(args, kwargs, trace_arrays=True)[1]
        )

    earlier = pickle.loads(pickle.dumps(jax.device_put(data(X, np.arange(2)))))
    with pytest.raises(ValueError, match=complaint) if complaint else nullcontext():
        assert has_same_data(earlier, data(*args, **kwargs)) is True


@pytest.mark.slow
def test_supports_params_and_masks_are_as_the_model_has_them():
    assert_awkward_found(jd.sample_numpyro(KEY, awkward, criterion=QUICK, num_warmup=300))


def test_the_export_has_the_plates_and_the_likelihood_that_were_sampled():
    run = jd.sample(KEY, jd.numpyro_model(shifted), min_steps=20, max_steps=20)
    data, draws = run.to_arviz(log_likelihood=True), run.draws
    for name in ("short", "long"):
        np.testing.assert_array_equal(data.posterior[name], draws[name])
    expected = stats.norm.logpdf(0.5, draws["mu"] + draws["used"])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-4)


@pytest.mark.slow
def test_what_the_model_reads_is_read_anew():
    centre = np.zeros(2, "f4")

    def make():
        def model(labels):
            numpyro.sample("x", dist.Normal(centre, len(np.unique(labels))))

        return AIES(model)

    fit, kernel = partial(jd.sample_numpyro, KEY, criterion=QUICK, num_chains=8), make()
    first = fit(kernel, (np.array([7, 7, 8]),))
    centre += 5
    with compilations() as compiled:
        moved, again = fit(kernel, (np.array([7, 7, 8]),)), fit(make(), (np.array([1, 2, 2]),))
    assert compiled == []
    assert_found(moved, 5, 2, site="x")
    assert_same_run(again, moved)
    with pytest.raises(ValueError, match="another posterior"):
        fit(kernel, (np.array([7, 7, 8]),), resume=first)


@pytest.mark.slowest
def test_a_gibbs_kernel_resumes_only_on_its_own_data():
    def model(data):
        side = numpyro.sample("side", dist.Bernoulli(0.5))
        numpyro.sample("x", dist.Normal(side + data.centre))

    def fit(centre, **options):
        kernel = DiscreteHMCGibbs(HMC(model, num_steps=3, trajectory_length=None))
        data = SimpleNamespace(centre=np.float32([centre]))
        return jd.sample_numpyro(KEY, kernel, (data,), None, QUICK, num_warmup=200, **options)

    stopped = fit(3, max_steps=20)
    assert_found(fit(3, resume=stopped), 3.5, 1.25**0.5, site="x")
    with pytest.raises(ValueError, match="another posterior"):
        fit(4, resume=stopped)


@pytest.mark.slow
def test_drawn_starts_are_shared_within_a_superchain():
    kernel = HMC(
        gaussian, step_size=1e-4, adapt_step_size=False, num_steps=1, trajectory_length=None
    )
    run = jd.sample_numpyro(
        KEY, kernel, criterion=NestedRhat(4), num_chains=12, num_warmup=0, max_steps=5
    )
    ends = np.asarray(run.draws["x"])[:, -1].reshape(4, 3, 2)
    assert 0 < ends.std(axis=1).min() < ends.std(axis=1).max() < 0.01 < ends.std(axis=0).min()
    assert not run.converged


def test_walkers_keep_their_identity():
    kernel = ESS(gaussian)
    assert (kernel._randomize_split, private_copy(kernel)._randomize_split) == (True, False)


def test_shuffled_walkers_of_a_plain_run_are_refused():
    mcmc = SimpleNamespace(sampler=ESS(gaussian), get_samples=lambda group_by_chain: np.eye(8))
    with pytest.raises(ValueError, match="randomize_split=False"):
        jd.rhat_basic(mcmc)


def test_a_failed_start_names_the_site():
    def model(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Exponential())), obs=y)

    with pytest.raises(ValueError, match=r"valid initial.*\[0, 1, 2, 3\].*sites \['y'\]"):
        jd.sample_numpyro(KEY, model, (np.float32([1, np.nan]),))


@pytest.mark.slow
def test_a_failed_start_under_jit_stops_the_run():
    kernel = HMC(potential_fn=lambda x: -logdensity(x) + jnp.log(x[0] + 5))
    init_params = starts()
    init_params[2] = -6

    @jax.jit
    def fit(key):
        return jd.sample_numpyro(key, kernel, criterion=NestedRhat(2), init_params=init_params)

    with pytest.warns(UserWarning, match="init_params differ within a superchain"):
        run = fit(jax.random.PRNGKey(0))
    assert (run.stop, run.num_steps) == (jd.Stop.NON_FINITE, 100)


def test_arguments_keep_their_order_and_only_arrays_are_traced():
    def parted(*args, **kwargs):
        return Arguments.of(args, kwargs, trace_arrays=True)

    static, data = parted({"b": np.ones(2), "a": 3}, None, link="logit")
    (columns, nothing), kwargs = static.restore(["traced"])
    assert [x.shape for x in data] == [(2,)]
    assert (list(columns.items()), nothing) == ([("b", "traced"), ("a", 3)], None)
    assert kwargs == {"link": "logit"}
    assert static == parted({"b": np.zeros(2), "a": 3}, None, link="logit")[0]
    assert parted(1)[0] != parted(1.0)[0]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model_or_kernel": MCMC(NUTS(gaussian), num_warmup=1, num_samples=1)}, TypeError, "MCMC"),
        ({"args": np.ones(3)}, TypeError, r"args=\(data,\)"),
        ({"kwargs": Rhat()}, TypeError, "criterion="),
        ({"params": 1}, TypeError, "no params"),
        ({"num_chains": 0}, ValueError, "num_chains=0"),
        ({"num_warmup": -1}, ValueError, "num_warmup=-1"),
        ({"init_params": {"x": starts(3)}}, ValueError, "3 chains.*num_chains=4"),
        ({"model_or_kernel": AIES(gaussian), "num_chains": 5}, ValueError, "even number"),
        ({"resume": True}, TypeError, "not a Run"),
    ],
)
def test_bad_input_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        jd.sample_numpyro(KEY, **{"model_or_kernel": gaussian} | changes)


def test_without_numpyro_the_extra_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("jaxdiag.samplers.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "numpyro.infer.mcmc", None)
    with pytest.raises(ImportError, match=r"jaxdiag\[numpyro\]"):
        _ = jd.sample_numpyro


@pytest.mark.slowest
def test_the_warm_up_can_pause(hmc, tmp_path):
    fit = partial(fit_two_modes, hmc, 0)
    assert_warm_up_can_pause(fit, fit(), tmp_path / "run.npz")
    with pytest.raises(ValueError, match="argument 'distance' differs"):
        fit_two_modes(hmc, 1, checkpoint=tmp_path / "run.npz")
