import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "pyomo_chance"
LAYERS = ["errors", "probability", "modeling", "solver", "approximations", "analysis"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_one_way(layer):
    names = {name for path in (PACKAGE / layer).glob("*.py") for name in imports(path)}
    assert {name.split(".")[2] for name in names if name.startswith("..")} <= set(LAYERS[: LAYERS.index(layer)])
    assert layer != "probability" or not any(name.startswith("pyomo") for name in names)


def test_one_module_talks_to_highs():
    assert [path.name for path in PACKAGE.rglob("*.py") if any("highs" in name for name in imports(path))] == ["lp.py"]
