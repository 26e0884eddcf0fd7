"""Every value that R's posterior, coda and LaplacesDemon give for the stored draws."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests.support import POSTERIORDB_CASES, REFERENCE_CASES, on_route, reference, strict

WITH_MPSRF = [case for case in REFERENCE_CASES + POSTERIORDB_CASES if "mpsrf" in reference(case)[1]]
PROBS = (0.05, 0.5, 0.95)
COMPILED = {((4, 1000), False), ((4, 1000), True)}
CALLS = {
    "mean": lambda x: jd.summary(x, chain_axis=0).mean,
    "sd": lambda x: jd.summary(x, chain_axis=0).sd,
    "quantile": lambda x: jd.summary(x, chain_axis=0).quantiles,
}
OPTIONS = {
    "rhat_unsplit": ("rhat_basic", {"split": False}),
    "rhat_nested": ("rhat_nested", {"num_superchains": 2}),
    "ess_quantile": ("ess_quantile", {"prob": PROBS}),
    "mcse_quantile": ("mcse_quantile", {"prob": PROBS}),
    "psrf_autoburnin": ("psrf", {"autoburnin": True}),
    "psrf_transform": ("psrf", {"transform": True}),
    "spectrum_ar": ("spectrum0", {"method": "ar"}),
    "spectrum_glm": ("spectrum0", {"method": "glm"}),
    "raftery_lewis_median": ("raftery_lewis", {"q": 0.5, "r": 0.05}),
}


def call_for(key):
    name, options = OPTIONS.get(key, (key, {}))
    return CALLS.get(key) or partial(getattr(jd, name), chain_axis=0, **options)


def tolerance(key, field, x64):
    """As the reference README states them."""
    if key == "heidelberger_welch" and field == "pvalue":
        return {"rtol": 0 if x64 else 1e-3, "atol": 1e-4}
    if key == "heidelberger_welch" and field == "halfwidth" and x64:
        return {"rtol": 1e-4}
    if key == "spectrum_glm":
        return {"rtol": 1e-3}
    if x64:
        return {"rtol": 1e-6}
    return {"rtol": 1e-4 if key.startswith(("rhat", "psrf")) else 1e-3}


def families():
    """Cases of one shape, side by side, so that each function compiles once for them."""
    by_shape = {}
    for case in REFERENCE_CASES + POSTERIORDB_CASES:
        draws, expected = reference(case)
        for name, x in draws.items():
            by_shape.setdefault(x.shape, []).append((x, expected["variables"][name]))
    return by_shape


def cases():
    """All on NumPy. Compiled: the usual shape as users get it, and some unusual ones."""
    shapes = families()
    compiled = {(4, 1000): pytest.mark.optimised}
    for shape, family in shapes.items():
        for x64 in (False, True):
            name = f"{'x'.join(map(str, shape))}-float{64 if x64 else 32}"
            yield pytest.param(family, x64, False, id=f"{name}-host")
            if (shape, x64) in COMPILED:
                yield pytest.param(
                    family, x64, True, id=f"{name}-jit", marks=compiled.get(shape, ())
                )


@pytest.mark.parametrize(("family", "x64", "is_compiled"), list(cases()))
def test_every_value_agrees_with_r(family, x64, is_compiled):
    dtype = np.float64 if x64 else np.float32
    draws = np.stack([x for x, _ in family], axis=-1).astype(dtype)
    keys = sorted({key for _, expected in family for key in expected})

    def every_value(x):
        return {key: call_for(key)(x) for key in keys}

    with strict(x64), on_route("host"):
        results = (jax.jit(every_value) if is_compiled else every_value)(draws)
    for key, result in results.items():
        for column, (_, expected) in enumerate(family):
            if key not in expected:
                continue
            fields = expected[key] if isinstance(expected[key], dict) else {None: expected[key]}
            for field, value in fields.items():
                actual = np.asarray(result if field is None else getattr(result, field))
                assert actual.dtype in (dtype, bool)
                np.testing.assert_allclose(
                    actual[..., column].astype(float),
                    np.array(value, float),
                    **tolerance(key, field, x64),
                    err_msg=f"{key} {field or ''} of variable {column}",
                )


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("case", WITH_MPSRF, ids=lambda case: case.stem)
def test_mpsrf_agrees_with_r(case, x64):
    draws, expected = reference(case)
    draws = jax.tree.map(lambda x: x.astype(np.float64 if x64 else np.float32), draws)
    for variant, value in expected["mpsrf"].items():
        with strict(x64):
            actual = jd.mpsrf(draws, variant=variant)
        assert actual == pytest.approx(value, rel=1e-6 if x64 else 1e-4)
