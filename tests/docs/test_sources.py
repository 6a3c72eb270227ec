"""The scripts that the code and the manual name exist, and no two classes share a name."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "src" / "napari_gmm_restore"


def test_no_two_classes_share_a_name():
    texts = "\n".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", texts, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_script_that_is_named_exists():
    files = [*PACKAGE.rglob("*.py"), *(ROOT / "docs").rglob("*.md"), *ROOT.glob("training/*.py")]
    texts = "\n".join(file.read_text("utf-8") for file in files)
    named = set(re.findall(r"\b(?:scripts|training|benchmarks)/\w+\.py", texts))
    assert "training/blend.py" in named and all((ROOT / name).exists() for name in named)
