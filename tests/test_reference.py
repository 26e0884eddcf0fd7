"""Every value that R's posterior, coda and LaplacesDemon give for the stored draws."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxdiag as jd
from tests import catalogue
from tests.support import POSTERIORDB_CASES, REFERENCE_CASES, on_route, reference, strict

WITH_MPSRF = [case for case in REFERENCE_CASES + POSTERIORDB_CASES if "mpsrf" in reference(case)[1]]
NAMES = {"ess_quantile": "ess_quantiles", "mcse_quantile": "mcse_quantiles"}


def call_for(key):
    if key in ("mean", "sd", "quantile"):
        return lambda x: getattr(jd.summary(x, chain_axis=0), key.replace("quantile", "quantiles"))
    known = catalogue.PER_COMPONENT | catalogue.AS_IN_R | {"raftery_lewis": jd.raftery_lewis}
    return partial(known[NAMES.get(key, key)], chain_axis=0)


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
    """All on NumPy, and compiled too if they fit the shared programs."""
    for shape, family in families().items():
        for x64 in (False, True):
            name = f"{'x'.join(map(str, shape))}-float{64 if x64 else 32}"
            yield pytest.param(family, x64, False, id=f"{name}-host")
            if shape[0] == 4 and shape[1] <= catalogue.CAPACITY:
                marks = pytest.mark.xdist_group(catalogue.WORKER)
                yield pytest.param(family, x64, True, id=f"{name}-jit", marks=marks)


@pytest.mark.parametrize(("family", "x64", "is_compiled"), list(cases()))
def test_every_value_agrees_with_r(family, x64, is_compiled):
    dtype = np.float64 if x64 else np.float32
    draws = np.stack([x for x, _ in family], axis=-1).astype(dtype)
    keys = sorted({key for _, expected in family for key in expected})
    with strict(x64), on_route("host"):
        results = {key: call_for(key)(draws) for key in keys if not is_compiled}
    if is_compiled:
        found = catalogue.compiled(draws)
        results = {key: found[NAMES.get(key, key)] for key in keys if key != "raftery_lewis"}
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
