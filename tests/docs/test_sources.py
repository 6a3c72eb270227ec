"""The engine's constants say where they come from, and the scripts that they name exist."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "src" / "napari_gmm_restore"
ENGINE = ("tiling", "inference", "priors", "measurement", "mixture")
NO_QUANTITIES = {"VERSION", "_AXES", "_RING", "_FIELD_PENALTIES"}


def unexplained(text):
    """List numbers that are not derived from others, and have no source beside or above them."""
    lines, start, explained = text.splitlines(), 0, False
    for statement in ast.parse(text).body:
        own, start = "\n".join(lines[start : statement.end_lineno]), statement.end_lineno
        explained = bool(re.search("# (Choice|Theory|Fitted by)", own)) or (
            explained and isinstance(statement, ast.Assign) and not own.endswith(".")
        )
        if isinstance(statement, ast.Assign) and not explained:
            names, uses = (
                {node.id for node in ast.walk(part) if isinstance(node, ast.Name)}
                for part in (statement.targets[0], statement.value)
            )
            values = (n.value for n in ast.walk(statement) if isinstance(n, ast.Constant))
            if any(type(v) in (int, float) for v in values) and not any(map(str.isupper, uses)):
                yield from names - NO_QUANTITIES


def test_every_constant_of_the_engine_has_a_source():
    assert list(unexplained("import x\nA = 2\n# Choice: why.\nB = 3\nC = 2 * A")) == ["A"]
    files = [file for part in ENGINE for file in (PACKAGE / part).rglob("*.py")]
    assert [(f.name, name) for f in files for name in unexplained(f.read_text("utf-8"))] == []


def test_every_script_that_is_named_exists():
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "docs").rglob("*.md"), *ROOT.glob("scripts/*.py")]
    texts = "\n".join(file.read_text("utf-8") for file in files)
    named = set(re.findall(r"scripts[/.](\w+)", texts) + re.findall(r"\b(fit_\w+)\.py", texts))
    assert {"fit_blend"} <= named <= {file.stem for file in ROOT.glob("scripts/*.py")}


@pytest.mark.parametrize("script", sorted(file.stem for file in ROOT.glob("scripts/fit_*.py")))
def test_a_script_finds_all_that_it_imports(script):
    if script == "fit_separation":
        pytest.importorskip("optax")
    assert f"python -m scripts.{script}" in importlib.import_module(f"scripts.{script}").__doc__
