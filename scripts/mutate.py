"""Break `overlay/core` in one small way at a time, and count how often `tests/core` notices.

The mutants are shuffled by a seed, so the first N of them are a random sample. Each is made in
memory, in a process of its own, and no file changes. See docs/evidence/assurance.md.
"""

import ast
import copy
import importlib
import math
import multiprocessing
import os
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path
from random import Random
from types import CodeType
from typing import Any

import click
import pytest

ROOT = Path(__file__).resolve().parent.parent
CORE = ROOT / "overlay" / "core"
SUITE = "tests/core"
PYTEST = ["-x", "-q", "--tb=no", "--timeout=0", "-p", "no:cacheprovider", "--hypothesis-seed=0"]
MEMORY_BYTES_MAX = 2 << 30
AT_IMPORT = ""

SWAPS: dict[type[ast.AST], Callable[[], Any]] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.FloorDiv,
    ast.FloorDiv: ast.Mult,
    ast.Div: ast.Mult,
    ast.Mod: ast.FloorDiv,
    ast.LShift: ast.RShift,
    ast.RShift: ast.LShift,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}
OPPOSITES = {"min": "max", "max": "min", "any": "all", "all": "any"}

Trees = dict[Path, ast.Module]
Baseline = dict[str, tuple[float, set[int]]]  # by test: its seconds, and the mutants it reaches


@dataclass(frozen=True)
class Mutant:
    file: Path
    old: ast.AST
    new: ast.AST
    statement: ast.stmt

    def __str__(self) -> str:
        old, new = (ast.unparse(node)[:90] for node in (self.old, self.new))
        line = getattr(self.old, "lineno", 0)
        return f"{self.file.relative_to(CORE)}:{line}: {old}  ->  {new}"


def _changed(node: ast.AST, **fields: object) -> ast.AST:
    node = copy.copy(node)
    vars(node).update(fields)
    return node


def _variants(node: ast.AST, *, in_function: bool) -> Iterator[ast.AST]:
    match node:
        case ast.BinOp(op=op) | ast.BoolOp(op=op) | ast.AugAssign(op=op) if type(op) in SWAPS:
            yield _changed(node, op=SWAPS[type(op)]())
        case ast.Compare(ops=ops):
            for at, test in enumerate(ops):
                yield _changed(node, ops=[*ops[:at], SWAPS[type(test)](), *ops[at + 1 :]])
        case ast.UnaryOp(operand=operand):
            yield operand
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value)) if in_function:
            yield ast.Constant(value + 1)
        case ast.Name(id=name) if name in OPPOSITES:
            yield _changed(node, id=OPPOSITES[name])
        case (
            ast.Expr(value=ast.Call())
            | ast.Assign(targets=[ast.Attribute() | ast.Subscript() | ast.Tuple()])
            | ast.Raise()
            | ast.Delete()
            | ast.Break()
            | ast.Continue()
            | ast.Return(value=None)
        ) if in_function:
            yield ast.Pass()


def find_mutants(
    file: Path, node: ast.AST, statement: ast.stmt | None = None, *, in_function: bool = False
) -> Iterator[Mutant]:
    statement = node if isinstance(node, ast.stmt) else statement
    if statement is not None:
        for new in _variants(node, in_function=in_function):
            yield Mutant(file, node, new, statement)
    in_function = in_function or isinstance(node, ast.FunctionDef)
    types = [getattr(node, name, None) for name in ("annotation", "returns")]
    for child in ast.iter_child_nodes(node):
        if child not in types:
            yield from find_mutants(file, child, statement, in_function=in_function)


def _load_with(trees: Trees, edits: dict[ast.AST, Any]) -> None:
    """From now on this process imports the core with these nodes replaced."""

    class Editor(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            self.generic_visit(node)
            return edits.get(node, node)

    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if tree := trees.get(Path(loader.path)):
            return compile(ast.fix_missing_locations(Editor().visit(tree)), loader.path, "exec")
        return original(loader, name)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign,assignment]


class _Recorder:
    def __init__(self, reached: set[int]) -> None:
        self.reached = reached
        self.tests: Baseline = {}

    def pytest_collection_finish(self) -> None:
        self.tests[AT_IMPORT] = 0, set(self.reached)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, object, object]:
        self.reached.clear()
        began_s = time.process_time()
        result = yield
        self.tests[item.nodeid] = time.process_time() - began_s, set(self.reached)
        return result


class _Order:
    def __init__(self, tests: list[str]) -> None:
        self.tests = tests

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[test] for test in self.tests]


def list_mutants(seed: int) -> tuple[Trees, list[Mutant]]:
    trees = {file: ast.parse(file.read_text()) for file in sorted(CORE.rglob("*.py"))}
    mutants = [mutant for file, tree in trees.items() for mutant in find_mutants(file, tree)]
    Random(seed).shuffle(mutants)
    return trees, mutants


def take_baseline(seed: int, numbers: list[int]) -> Baseline:
    """Run the suite on the sound core, with a probe before each mutant's statement."""
    trees, mutants = list_mutants(seed)
    recorder = _Recorder(set())
    vars(importlib.import_module("builtins"))["_reach"] = recorder.reached.add
    edits: dict[ast.AST, list[ast.stmt]] = {}
    for number in numbers:
        statement = mutants[number].statement
        edits.setdefault(statement, [statement]).insert(0, ast.parse(f"_reach({number})").body[0])
    _load_with(trees, edits)
    sys.stdout = sys.stderr
    if pytest.main([*PYTEST, SUITE], [recorder]):
        raise click.ClickException(f"{SUITE} must pass before mutants can be judged")
    return recorder.tests


def choose_tests(baseline: Baseline, number: int, budget_s: float) -> tuple[list[str], float]:
    """The tests that reach a mutant: the quickest case of each first, then the other cases."""
    everywhere = number in baseline[AT_IMPORT][1]
    cases: Counter[str] = Counter()
    ranked = []
    for test, (seconds, reached) in sorted(baseline.items(), key=lambda pair: pair[1][0]):
        if test != AT_IMPORT and (everywhere or number in reached):
            function = test.partition("[")[0]
            cases[function] += 1
            ranked.append((seconds * cases[function], seconds, test))
    chosen, total_s = [], 0.0
    for _, seconds, test in sorted(ranked):
        if total_s < budget_s:
            chosen.append(test)
            total_s += seconds
    return chosen, total_s


def _try(trees: Trees, mutant: Mutant, tests: list[str], seconds: float) -> None:
    # Processor time, so that a busy machine kills no mutant.
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(2 * seconds) + 5,) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES_MAX,) * 2)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    _load_with(trees, {mutant.old: mutant.new})
    os._exit(pytest.main([*PYTEST, SUITE], [_Order(tests)]))


def wilson(killed: int, total: int, z: float = 1.96) -> tuple[float, float]:
    centre = killed + z * z / 2
    spread = z * math.sqrt(killed * (total - killed) / total + z * z / 4)
    return (centre - spread) / (total + z * z), (centre + spread) / (total + z * z)


@click.command(help=__doc__)
@click.option("--seed", default=1, show_default=True)
@click.option("--sample", type=click.IntRange(1), help="How many mutants.  [default: all]")
@click.option("--budget", default=math.inf, help="Seconds of tests for a mutant.  [default: all]")
@click.argument("only", nargs=-1, type=click.IntRange(0))
def main(seed: int, sample: int | None, budget: float, only: tuple[int, ...]) -> None:
    os.chdir(ROOT)
    for library in ("cryptography.x509", "hypothesis.strategies", "msgspec", "structlog", "trio"):
        importlib.import_module(library)  # once, and not for each mutant
    trees, mutants = list_mutants(seed)
    if any(number >= len(mutants) for number in only):
        raise click.UsageError(f"the mutants are numbered from 0 to {len(mutants) - 1}")
    numbers = list(only or range(len(mutants))[:sample])
    click.echo(f"Trying {len(numbers)} of {len(mutants)} mutants")
    fork = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(1, fork) as pool:
        baseline = pool.submit(take_baseline, seed, numbers).result()
    killed = 0
    for number in numbers:
        tests, seconds = choose_tests(baseline, number, budget)
        verdict = "unreached"
        if tests:
            child = fork.Process(target=_try, args=(trees, mutants[number], tests, seconds))
            child.start()
            child.join()
            code = child.exitcode or 0
            verdict = "survived" if code == 0 else "killed" if code > 0 else "hung"
            killed += code != 0
        click.echo(f"{number:4} {verdict:9} {mutants[number]}")
    low, high = wilson(killed, len(numbers))
    score = f"Caught {killed} of {len(numbers)}: {killed / len(numbers):.0%}"
    click.echo(score if only else f"{score} (95% interval {low:.0%} to {high:.0%})")


if __name__ == "__main__":
    main()
