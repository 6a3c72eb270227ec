"""Rebuild the learned files in order, and score each beside the shipped one and a plain rule.

The same command goes on after an interruption.
"""

import argparse
import hashlib
import importlib
import json
import shutil
import subprocess
from pathlib import Path

from napari_gmm_restore.learned import files

from .inputs import recorded_inputs
from .scores import score

ROOT = Path(__file__).parents[1]
# The blend is trained on what the other two make of its cases.
SEEDS = {"prior": 0, "noise": 1, "blend": 2}
MANIFEST = "manifest.json"


def rebuild(folder: Path, first: str, commit: str, tiny: bool) -> None:
    """Make the file ``first`` and all after it. Those before it are taken as shipped."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest, names = json.loads((files.SHIPPED / MANIFEST).read_text("utf-8")), list(SEEDS)
    for name in names[: names.index(first)]:
        shutil.copy(files.SHIPPED / f"{name}.npz", folder)
    names, files.folder = names[names.index(first) :], folder
    for name in names:
        if not (target := files.path_of(name)).exists():
            print(f"Building {target.name}", flush=True)
            draft = folder / "drafts" / target.name
            draft.parent.mkdir(exist_ok=True)
            draft.unlink(missing_ok=True)
            importlib.import_module(f"training.{name}").build(draft, SEEDS[name], tiny)
            draft.replace(target)
    inputs = recorded_inputs()
    for name in names:
        rows = {"learned": score(name, tiny), "plain rule": score(name, tiny, plain=True)}
        for label, scores in (rows | {"shipped": manifest[name]["held out"]["learned"]}).items():
            print(f"{name}, {label}: {', '.join(f'{v} {what}' for what, v in scores.items())}")
        manifest[name] = {
            "script": f"training/{name}.py",
            "seed": SEEDS[name],
            "commit": commit,
            "sha256": hashlib.sha256(files.path_of(name).read_bytes()).hexdigest(),
            "held out": rows,
            "inputs": inputs.get(name, {}),
        }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--first", choices=SEEDS, default="prior", help="keep the files before it")
    parser.add_argument("--folder", type=Path, help="for the work; by default build/COMMIT")
    purpose = parser.add_mutually_exclusive_group()
    purpose.add_argument("--install", action="store_true", help="replace the shipped files")
    purpose.add_argument("--tiny", action="store_true", help="only try that every step runs")
    arguments = parser.parse_args()
    describe = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.check_output(describe, cwd=ROOT, text=True).strip()
    folder = arguments.folder or ROOT / "build" / (f"{commit}-tiny" if arguments.tiny else commit)
    rebuild(folder, arguments.first, commit, arguments.tiny)
    if arguments.install:
        for name in (*(f"{name}.npz" for name in SEEDS), MANIFEST):
            shutil.copy(folder / name, files.SHIPPED)


if __name__ == "__main__":
    main()
