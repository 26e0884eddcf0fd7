"""A layer imports only those before it, and no import closes a cycle."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

# A run is saved by `_storage`, which in turn rebuilds runs, so the three are one layer.
LAYERS = """_util _ops _core _draws _execute _diagnostics criteria smooth _verdict _summary
_monitor+_sampling+_storage _table _tuning samplers io plots _cli __main__ __init__""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "jaxdiag").rglob("*.py")
}


def imported_names(module):
    """Every dotted name that is imported, also within functions or only for type checking."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (x.value for x in node.args if isinstance(x, ast.Constant))


def file_of(name):
    candidates = (name, f"{name}.__init__", (package := name.rpartition(".")[0]))
    return next((x for x in (*candidates, f"{package}.__init__") if x in FILES), None)


IMPORTS = {module: set(map(file_of, imported_names(module))) - {None} for module in FILES}


def layer(module):
    return next(i for i, names in enumerate(LAYERS) if module.split(".")[1] in names.split("+"))


def test_no_layer_imports_a_later_one():
    assert sum(map(len, IMPORTS.values())) > len(FILES)
    assert [(x, y) for x in FILES for y in IMPORTS[x] if layer(y) > layer(x)] == []


def test_there_is_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)


@pytest.mark.parametrize("package", ["_core", "_diagnostics", "criteria", "_verdict", "_summary"])
def test_formulas_know_no_back_end(package):
    back_ends = ("jax.lax", "jax.numpy", "jax.scipy", "jax.nn", "jaxdiag._ops.")
    found = {
        (module, name)
        for module in FILES
        if module.split(".")[1] == package
        for name in imported_names(module)
        if name.startswith(back_ends) and name not in ("jaxdiag._ops.xp", "jaxdiag._ops.on_host")
    }
    assert found == set()
