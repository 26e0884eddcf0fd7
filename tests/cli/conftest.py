import json
from typing import NamedTuple

import numpy as np
import pytest

from jaxdiag._cli import main
from tests.support import ar1


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.fixture
def command(capsys):
    def command(*arguments):
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return command


@pytest.fixture
def refused(command):
    """The one line with which the command exits 2."""

    def refused(*arguments):
        code, out, err = command(*arguments)
        assert (code, out) == (2, "")
        assert err.startswith("jaxdiag: error: ")
        assert err.removesuffix("\n").isprintable()
        return err

    return refused


@pytest.fixture
def draws():
    """Converged draws of three variables and the log density."""
    return ar1(0.1, (4, 400, 4), seed=1, dtype=np.float64)


@pytest.fixture
def stan(tmp_path, draws):
    """Write `draws` as Stan CSV files. Keywords replace sampler columns."""

    def stan(names=("mu", "theta.1", "theta.2"), values=draws, **replaced):
        shape = values.shape[:2]
        energy = np.random.default_rng(2).standard_normal(shape)
        own = {"lp": values[..., -1], "treedepth": 3, "divergent": 0, "energy": energy} | replaced
        columns = [np.broadcast_to(column, shape) for column in own.values()]
        rows = np.dstack([*columns, values[..., :-1]])
        header = "# stan_version_major = 2\n# max_depth = 8\n"
        header += ",".join([*(f"{name}__" for name in own), *names])
        paths = [tmp_path / f"fit_{chain}.csv" for chain in range(len(values))]
        for path, chain in zip(paths, rows, strict=True):
            np.savetxt(path, chain, delimiter=",", header=header, comments="", encoding="utf-8")
        return paths

    return stan
