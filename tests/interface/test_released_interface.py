"""Every release's names, parameters, flags and controls still exist, or have an upgrade step."""

import json
from pathlib import Path

import interface
import pytest

# The names that a release took away, and their successors. The changelog has the step.
RENAMED = {'"Restore': '"Denoise', '"napari-gmm-restore.restore"': '"napari-gmm-restore.denoise"'}
# The defaults that gave wrong results. Their old values can still be asked for.
CORRECTED = {"*stripes=False": "*stripes=None", "*depth=0.0": "*depth=None"}
# The default of Result._report.
PRIVATE = {
    "Verdict(": "AuditSummary(",
    "boxes=())": "boxes=(), replaced=0, replaced_at=(), shifts=(), mended=())",
}


@pytest.fixture(
    params=sorted(Path(__file__).with_name("released").glob("*.json")), ids=lambda p: p.stem
)
def released(request):
    text = request.param.read_text("utf-8")
    for old, new in (RENAMED | CORRECTED | PRIVATE).items():
        text = text.replace(old, new)
    released = json.loads(text)
    # These have gained a --no- form, so that leaving them out can follow a recipe.
    for flag in {"run --hot-pixels", "run --keep-known"} & set(released["flags"]):
        released["flags"][flag].remove("default=False")
    return released


def lost(old, new):
    return {
        name: values
        for name, values in old.items()
        if name not in new or set(values) - set(new[name])
    }


def accepts_old_calls(old, new):
    by_position = [each for each in old if not each.startswith("*")]
    before, now = ({each.lstrip("*") for each in signature} for signature in (old, new))
    optional = all("=" in each or f"**{each}" in new for each in now - before)
    return new[: len(by_position)] == by_position and before <= now and optional


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=1", "c=2", "*d=3", "**more"], True),
        (["a", "d=3", "b=1", "*c=2"], False),
        (["a", "*b=1", "*c=2"], False),
        (["a", "b=1", "*c=5"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_a_signature_may_only_grow(new, accepted):
    assert accepts_old_calls(["a", "b=1", "*c=2"], new) == accepted


def test_names_parameters_and_defaults(released):
    now = interface.python_names()
    broken = {
        name: (old, now.get(name))
        for name, old in released["python_names"].items()
        if name not in now or not accepts_old_calls(old, now[name])
    }
    assert not broken


def test_commands_and_flags(released):
    assert not lost(released["flags"], interface.flags())


def test_what_napari_finds_by_name(released):
    assert not lost(released["manifest"], interface.manifest())


def test_the_controls_that_scripts_drive(released, qapp):
    assert not lost(released["controls"], interface.controls())
