"""`variables` chooses what `check` judges and what a `Monitor` follows."""

import jax
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag.criteria import Rhat
from tests.support import ar1, assert_trees_close

VALUES = ar1(0.3, (4, 1000, 4))
VALUES[0, :, 3] += 1
DRAWS = {"mu": VALUES[..., 0], "theta": VALUES[..., 1:]}


def test_check_judges_only_those():
    verdict = jd.check(DRAWS, variables=["m*", "theta[1]"])
    assert verdict
    assert_trees_close(verdict, jd.check({"mu": VALUES[..., 0], "theta[1]": VALUES[..., 2]}))
    assert "worst theta[2]" in str(jd.check(DRAWS, variables="theta"))
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        jd.check(DRAWS, variables="thet")
    with pytest.raises(ValueError, match="No variable is chosen"):
        jd.check(DRAWS, variables=[])


def test_check_keeps_layouts_lengths_and_names():
    def rhat(draws, **options):
        return jd.check(draws, Rhat(), variables="theta[2]", **options).values["rhat"]["theta[2]"]

    column, lengths = VALUES[..., 3], [900, 1000, 800, 700]
    swapped = jax.tree.map(lambda x: x.swapaxes(0, 1), DRAWS)
    assert_trees_close(rhat(swapped, chain_axis=1, draw_axis=0), jd.rhat(column))
    assert_trees_close(rhat(DRAWS, num_draws=lengths), jd.rhat(column, num_draws=lengths))
    assert_trees_close(rhat({"theta": VALUES[0, :, 1:]}, chain_axis=None), jd.rhat(column[0]))
    chains = jd.Chains(VALUES, ["mu", "theta[0]", "theta[1]", "theta[2]"])
    assert_trees_close(rhat(chains), jd.rhat(column))
    assert jax.eval_shape(rhat, DRAWS).shape == ()


def test_divergences_count_whatever_is_chosen():
    flags = np.zeros((4, 1000))
    flags[1, 990] = 1
    assert not jd.check(jd.Chains(VALUES, list("abcd"), {"divergent__": flags}), variables="a")


def test_a_monitor_follows_only_those():
    monitor = jd.Monitor(4, variables=["mu", "theta[1]"])
    first, second = (jax.tree.map(lambda x, i=i: x[:, i], DRAWS) for i in (0, 1))
    result = monitor.result(monitor.update(monitor.update(monitor.init(first), first), second))
    expected = {"mu": VALUES[:, :2, 0].mean(), "theta[1]": VALUES[:, :2, 2].mean()}
    assert_trees_close(result.mean, expected)
    assert hash(monitor) == hash(jd.Monitor(4, ("mu", "theta[1]")))
    with pytest.raises(TypeError, match="Pass a name"):
        jd.Monitor(variables=3)
