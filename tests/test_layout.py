"""The package's layers, and what importing it does."""

import ast
import gc
import subprocess
import sys
from pathlib import Path

import jaxsur


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxsur;"
        "assert dict(jax.config.values) == before;"
        "assert not {'numpyro', 'arviz', 'optax', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


LAYERS = [
    "cli",
    "models",
    "results",
    "priors",
    "noise",
    "spec",
    "samplers",
    "classical",
    "posterior",
    "runtime",
    "kernels",
]


def test_importing_leaves_the_collector_on():
    assert gc.isenabled()


def test_imports_point_down():
    root, seen = Path(jaxsur.__file__).parent, 0
    for level, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    for parts in ((prefix + alias.name).split(".") for alias in node.names):
                        seen += 1
                        assert parts[0] != "jaxsur" or not set(parts[1:2]) & set(LAYERS[:level]), (
                            path
                        )
                        assert parts[0] != "formulaic" or layer == "spec", path
                        assert parts[0] != "pandas" or layer != "kernels", path
    assert seen
