"""Try random mutations of the engine against the tests that reach them.

    uv run --with pytest-cov pytest --cov=napari_gmm_restore --cov-context=test --cov-report=
    uv run --with cosmic-ray --with coverage python -m scripts.mutate COUNT SEED

cosmic-ray makes the mutants, which are loaded from memory, so the source is never changed. Those
that survive are printed. Compiled kernels are left out, since numba would load them from its cache.
"""

import difflib
import os
import pickle
import random
import re
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import SourceFileLoader
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).parents[1] / "src" / "napari_gmm_restore"
ENGINE = ("tiling", "inference", "priors", "measurement", "mixture")
# Mutations to operators such as ``<<`` or ``is`` only ever crash, and would flatter the tests.
OPERATORS = re.compile(
    r"core/(ReplaceBinaryOperator(_(Add|Sub|Mul|Div)){2}|ReplaceComparisonOperator_(Lt_Gt|Gt_Lt)"
    r"|NumberReplacer|AddNot|ReplaceAndWithOr|ReplaceOrWithAnd|ReplaceUnaryOperator_Delete_.*)"
)
BROAD, MOST_TESTS = "test_recorded_scores", 60


class Mutant(NamedTuple):
    path: Path
    line: int
    text: str


def load_from_memory(path: Path, text: str) -> None:
    usual = SourceFileLoader.get_code
    SourceFileLoader.get_code = lambda self, name: (
        compile(text, path, "exec") if Path(self.path) == path else usual(self, name)
    )


def mutants(count: int, seed: int) -> list[Mutant]:
    """Draw lines at random, and then one mutation of each."""
    import parso
    from cosmic_ray import ast, mutating, plugins

    operators = [
        plugins.get_operator(n)() for n in plugins.operator_names() if OPERATORS.fullmatch(n)
    ]
    options, rng = defaultdict(list), random.Random(seed)
    for path in sorted(file for part in ENGINE for file in (PACKAGE / part).rglob("*.py")):
        nodes = list(ast.ast_nodes(parso.parse(path.read_text("utf-8"))))
        for operator in operators:
            places = ((node, at) for node in nodes for at in operator.mutation_positions(node))
            for number, (node, ((line, _), _)) in enumerate(places):
                decorated = node.search_ancestor("decorated")
                if not (decorated and "@kernel" in decorated.children[0].get_code()):
                    options[path, line].append((operator, number))
    return [
        Mutant(*at, mutating.mutate_code(at[0].read_text("utf-8"), *rng.choice(options[at])))
        for at in rng.sample(sorted(options), count)
    ]


def tests_of(mutant: Mutant) -> list[str]:
    """Return tests that reach a line, or else its file, with the likeliest to fail first."""
    from coverage import CoverageData

    (data := CoverageData()).read()
    by_line = data.contexts_by_lineno(str(mutant.path))
    reached = set(by_line.get(mutant.line, ())) - {""} or set().union(*by_line.values())
    by_file = defaultdict(list)
    for test in sorted({context.rpartition("|")[0] for context in reached} - {""}):
        file = Path(test.partition("::")[0])
        by_file[file.stem if file.stem == BROAD else file.parent].append(test)
    mirror = "tests" / mutant.path.parent.relative_to(PACKAGE)
    near = by_file.pop(BROAD, []) + by_file.pop(mirror, [])
    others = zip_longest(*by_file.values())
    return [*near, *(test for row in others for test in row if test)][: len(near) + MOST_TESTS]


def survives(mutant: Mutant) -> bool:
    tests = tests_of(mutant)
    command = [sys.executable, "-m", "scripts.mutate", "-x", "-n0", "-pno:cacheprovider", *tests]
    try:
        run = subprocess.run(
            command,
            input=pickle.dumps((mutant.path, mutant.text)),
            capture_output=True,
            timeout=300,
        )
    except subprocess.TimeoutExpired:
        return False
    if survived := not tests or run.returncode == 0:
        before = mutant.path.read_text("utf-8").splitlines()
        lines = (x for x in difflib.ndiff(before, mutant.text.splitlines()) if x[0] in "+-")
        print(f"{mutant.path.relative_to(PACKAGE)}:{mutant.line}", *lines, sep="\n", flush=True)
    return survived


if __name__ == "__main__":
    if sys.argv[1] == "-x":
        import pytest

        load_from_memory(*pickle.load(sys.stdin.buffer))
        sys.exit(pytest.main(sys.argv[1:]))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = list(pool.map(survives, mutants(*map(int, sys.argv[1:]))))
    print(f"{outcomes.count(False)} of {len(outcomes)} mutants were caught.")
