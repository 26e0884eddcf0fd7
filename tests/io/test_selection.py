import h5py
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiag._draws.draws import Draws
from jaxdiag._draws.selection import matching, select

NAMES = ["a", "a1", "b[1]", "b[1,2]", "b[11]", "bb", "pi(A,B)", "x*y", "x+y", "p,q", "t[New York]"]


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["a"], ["a"]),
        (["a[1]", "a"], None),
        (["b"], ["b[1]", "b[1,2]", "b[11]"]),
        (["b[1]"], ["b[1]"]),
        (["b[1,*]"], ["b[1,2]"]),
        (["b[1,2], a?"], ["a1", "b[1,2]"]),
        (["bb", "a", "a"], ["a", "bb"]),
        (["pi(A,B),a"], ["a", "pi(A,B)"]),
        (["x*y"], ["x*y"]),
        (["x*"], ["x*y", "x+y"]),
        (["p,q"], ["p,q"]),
        (["t[New York]"], ["t[New York]"]),
        (["A"], None),
        ([""], None),
        ([], None),
    ],
)
def test_patterns(patterns, expected):
    if expected is None:
        with pytest.raises(ValueError, match="No variable"):
            matching(NAMES, patterns)
    else:
        assert [NAMES[index] for index in matching(NAMES, patterns)] == expected


def test_components_of_any_tree_and_layout(tmp_path):
    values = np.arange(5 * 2 * 11.0).reshape(5, 2, 11)
    with h5py.File(tmp_path / "draws.h5", "w") as file:
        tree = {
            "a": jnp.asarray(values[..., :4].reshape(5, 2, 2, 2)),
            "b": values[..., 4].astype(int),
            "c": file.create_dataset("c", data=values[..., 5:].reshape(5, 2, 2, 3)),
        }
        chosen = select(Draws.of(tree, 3, chain_axis=1, draw_axis=0), np.array([1, 2, 4, 6, 9]))
    np.testing.assert_array_equal(chosen, values.swapaxes(0, 1)[:, :3, [1, 2, 4, 6, 9]])
