import io

import numpy as np
import pytest

from jaxdiag.io import ReadError, read


def ar1(seed, shape, correlation=0.5):
    draws = np.random.default_rng(seed).normal(size=shape)
    for step in range(1, shape[1]):
        draws[:, step] += correlation * draws[:, step - 1]
    return draws


def sticky(draws, acceptance, seed=0):
    """Each chain stays put as a Metropolis chain would."""
    moves = np.random.default_rng(seed).random(draws.shape[:2]) < acceptance
    return np.take_along_axis(draws, moves.cumsum(axis=1)[..., None] % draws.shape[1], axis=1)


def csv(draws, digits=17):
    header = ",".join(f"v{index}" for index in range(draws.shape[1]))
    np.savetxt(file := io.StringIO(), draws, f"%.{digits}g", ",", header=header, comments="")
    return file.getvalue()


def with_clock(draws, seed):
    return np.column_stack([draws, np.random.default_rng(seed).random(len(draws)).cumsum()])


CHAINS = {
    "one variable": ar1(0, (2, 1000, 1)),
    "far from zero": 67 + 0.1 * ar1(1, (2, 1000, 3)),
    "slow": ar1(2, (2, 1000, 2), 0.99),
    "Metropolis": sticky(ar1(3, (2, 2000, 2)), 0.05),
    "discrete": np.random.default_rng(4).poisson(2, (2, 1000, 2)).astype(float),
    "mostly constant": np.concatenate([np.ones((2, 300, 40)), ar1(5, (2, 300, 1))], axis=2),
}
COPIES = {
    "other precision": lambda x: (csv(x, 5), csv(x, 6)),
    "a row later": lambda x: (csv(x), csv(x[1:])),
    "without burn-in, rounded": lambda x: (csv(x[len(x) // 3 :], 5), csv(x)),
    "other timings": lambda x: (csv(with_clock(x, 0)), csv(with_clock(x, 1))),
    "merged late": lambda x: (csv(x), csv(np.vstack([x[::-1][:100], x[100:]]))),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("kind", CHAINS)
def test_copies_are_refused(write, refused, kind, copy):
    chain, other = CHAINS[kind]
    first, second = COPIES[copy](chain)
    paths = write(first, "1"), write(COPIES[copy](other)[1], "2"), write(second, "3")
    assert f"{paths[2]}: its chain 0 has the same draws as chain 0 of {paths[0]}" in refused(*paths)
    assert len(read(*paths[:2]).values) == 2


@pytest.mark.parametrize("rows", [slice(None, None, 3), np.random.default_rng(0).permutation(1000)])
def test_thinned_or_shuffled_copies(write, refused, rows):
    chain = CHAINS["slow"][0]
    assert "same draws" in refused(write(csv(chain), "1"), write(csv(chain[rows]), "2"))


def test_copies_at_several_precisions(write, refused):
    chain = CHAINS["far from zero"][0]
    assert "same draws" in refused(*(write(csv(chain, n), f"{n}") for n in (7, 5, 6, 4)))


def test_a_chain_that_is_pasted_in_twice(write, refused):
    assert "twice over" in refused(write(csv(np.tile(CHAINS["slow"][0], (2, 1)))))


def test_a_copy_among_many_chains_on_disk(tmp_path):
    draws = ar1(0, (300, 100, 50)).astype(np.float32)
    draws[211, 5:] = draws[17, :-5]
    np.save(tmp_path / "draws.npy", draws)
    with pytest.raises(ReadError, match="chain 211 has the same draws as chain 17"):
        read(tmp_path / "draws.npy", chain_axis=0)


def beside(draws, column):
    return np.dstack([draws, np.broadcast_to(column, draws.shape[:2])])


SOUND = {
    "constants": lambda r: np.ones((4, 500, 2)),
    "rare indicators": lambda r: r.random((16, 200, 1)) < 0.003,
    "the same rare event": lambda r: np.tile(np.arange(200) == 77, (4, 1))[..., None],
    "short coin flips": lambda r: r.random((1024, 20, 1)) < 0.5,
    "coin flips": lambda r: r.random((4, 5000, 1)) < 0.5,
    "halves that mostly alternate": lambda r: (r.random((64, 300, 1)) < 0.8).cumsum(1) % 2 / 2,
    "dice": lambda r: r.integers(6, size=(256, 100, 1)),
    "a walk on the integers": lambda r: r.choice([-1, 1], (64, 300, 1)).cumsum(1),
    "one decimal": lambda r: r.normal(size=(64, 300, 1)).round(1),
    "Metropolis with ties": lambda r: sticky(r.normal(size=(16, 1000, 1)), 0.05).round(1),
    "antithetic": lambda r: ar1(r, (32, 500, 1), -0.999),
    "orbits": lambda r: (
        np.sin(np.arange(500)[:, None] * 2 + r.random((8, 1, 1))) + r.normal(0, 0.05, (8, 500, 1))
    ),
    "a shared counter": lambda r: beside(r.normal(size=(4, 500, 1)), np.arange(500) / 2),
    "a shared cycle": lambda r: beside(r.normal(size=(4, 500, 1)), np.arange(500) % 3 / 2),
    "NaN and infinities": lambda r: r.choice([np.nan, np.inf, -np.inf, 1e308], (4, 500, 2)),
}


@pytest.mark.parametrize("kind", SOUND)
def test_independent_chains_are_no_copies(tmp_path, kind):
    for seed in range(5):
        draws = SOUND[kind](np.random.default_rng(seed))
        np.save(tmp_path / "draws.npy", draws)
        assert read(tmp_path / "draws.npy", chain_axis=0).values.shape == draws.shape


def test_files_of_one_constant_are_no_copies(write):
    zeros = csv(np.zeros((100, 1)))
    assert read(write(zeros, "1"), write(zeros, "2")).values.shape == (2, 100, 1)
