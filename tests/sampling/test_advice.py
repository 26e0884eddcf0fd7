"""A failed run gets the one diagnosis that fits. Its draws here are made beforehand."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.support import ar1

SHAPE = (4, 600, 5)
SLOW, FAST = ar1(0.995, SHAPE), ar1(0.0, SHAPE, seed=1)
DIAGNOSES = (
    "sets the scale",
    "only slow",
    "separate places",
    "ridge",
    "Raise the target",
    "cut short",
    "wander",
)


def step(key, state, params):
    x, diverging, num_steps = (leaf[:, state["count"]] for leaf in params)
    return {"count": state["count"] + 1}, {"x": x, "diverging": diverging, "num_steps": num_steps}


def observe(state, info):
    return info["x"]


def run_of(columns, diverging=False, num_steps=7):
    draws = np.stack([*columns, *np.moveaxis(FAST, 2, 0)[len(columns) :]], axis=2)
    stats = (np.broadcast_to(x, SHAPE[:2]) for x in (diverging, np.int32(num_steps)))
    options = {"params": (draws, *stats), "observe": observe, "max_steps": SHAPE[1]}
    return jd.sample_until(jax.random.key(0), step, {"count": jnp.int32(0)}, **options)


A, B, C, D, _ = np.moveaxis(SLOW, 2, 0)
NOISE = 0.01 * FAST[..., 0]
SCALE = ar1(0.97, SHAPE[:2], seed=2)


@pytest.mark.parametrize(
    ("case", "expected", "detail"),
    [
        (([A, B, C, D],), "only slow", "steps in all"),
        (([A, B, A + B],), "only slow", "steps in all"),
        (([A, C, B, 3 - A - B + NOISE],), "ridge", "in x[0], x[2], x[3]:"),
        (([np.exp(3 * A), np.exp(NOISE - 3 * A)],), "ridge", "in x[0], x[1]:"),
        (([A, NOISE - A], False, 1023), "ridge", "100% of the draws hit the tree depth limit"),
        (([A], False, 1023), "cut short", "tree depth limit of 10"),
        (([A, SCALE], SCALE < -2), "sets the scale", "where x[1] is low"),
        (([A], FAST[::-1, :, 4] > 2.5), "Raise the target", "%). The draws may be biased"),
        (([NOISE + np.float32([[0], [5], [9], [0]])],), "separate places", "; chain 1 near 5.00;"),
    ],
)
def test_there_is_one_diagnosis(case, expected, detail):
    text = " ".join(str(run_of(*case)).split())
    assert [words for words in DIAGNOSES if words in text] == [expected]
    assert detail in text
    assert "for longer" not in text


@pytest.mark.parametrize("case", [([A, NOISE - A], SCALE < -2, 1023), ([A], False, 1023)])
def test_there_is_one_remedy_and_it_can_be_followed(case):
    text = " ".join(str(run_of(*case)).split())
    remedies = re.findall(r"\b(?:Raise|Reparameterise|Drop|Pass|Put|Shorten|Discard)\b[^.]*", text)
    assert remedies in (
        ["Reparameterise so that the combination is one variable"],
        ["Raise the kernel's limit, max_num_doublings in BlackJAX"],
    )


def test_a_check_does_not_advise_a_longer_run_against_divergences():
    text = " ".join(str(jd.check(run_of([A], A < -1))).split())
    assert ("will not help" in text, "for longer" in text) == (True, False)
