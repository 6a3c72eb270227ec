"""The scripts that the code and the manual name exist, and no two classes share a name."""

import importlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "src" / "napari_gmm_restore"


def test_no_two_classes_share_a_name():
    texts = "\n".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", texts, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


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
