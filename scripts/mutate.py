"""Break `overlay/core` in one small way at a time, and count how often the tests notice.

The mutants are shuffled by a seed, so the first N of them are a random sample. Each is made in
memory, in a process of its own, and no source file changes. A mutant counts as caught only if
the test that failed on it then passes on the sound core, under the same limits.
"""

import ast
import copy
import gc
import hashlib
import importlib
import math
import multiprocessing
import os
import pickle
import resource
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from importlib.machinery import SourceFileLoader
from itertools import zip_longest
from pathlib import Path
from random import Random
from types import CodeType, FunctionType
from typing import Any

import click
import hypothesis
import pytest

ROOT = Path(__file__).resolve().parent.parent
CORE = ROOT / "overlay" / "core"
KEPT = ROOT / "build" / "mutate"
# These tests open no socket and wait for no real clock, so each always gives the same result.
SUITE = [
    "tests/config/test_identity.py",
    "tests/core/**/test_*.py",
    "tests/fuzz/test_*.py",
    "tests/release/test_frames.py",
    "tests/testing/simulate/test_control.py",
    "tests/testing/simulate/test_findings.py",
    "tests/testing/simulate/test_outcomes.py",
    "tests/testing/simulate/test_properties.py",
]
PYTEST = ["-q", "--tb=no", "--timeout=0", "-p", "no:cacheprovider", "--hypothesis-seed=0"]
MEMORY_BYTES_MAX = 2 << 30
# A test hangs if it takes this many times its usual processor time, and these seconds more.
HANG_FACTOR, HANG_S = 5, 3
FIRST_TESTS = 12
AT_IMPORT = "import"
# The other verdicts are "survived", "unreached", and "unsound" for a trial that proves nothing.
CAUGHT = ("killed", "hung")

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
Lines = dict[str, frozenset[int]]  # by file of the core
NO_LINES: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Mutant:
    file: Path
    old: ast.AST
    new: ast.AST
    statement: ast.stmt
    function: ast.FunctionDef | None  # the outermost one whose body holds the change

    def __str__(self) -> str:
        old, new = (ast.unparse(node)[:90] for node in (self.old, self.new))
        return f"{self.file.relative_to(CORE)}:{_span(self.old).start}: {old}  ->  {new}"


def _span(node: Any) -> range:
    return range(node.lineno, node.end_lineno + 1)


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
    file: Path,
    node: ast.AST,
    statement: ast.stmt | None = None,
    function: ast.FunctionDef | None = None,
) -> Iterator[Mutant]:
    statement = node if isinstance(node, ast.stmt) else statement
    if statement is not None:
        # A default value is worked out when its function is defined, and not when it is called.
        holder = None if statement is function else function
        for new in _variants(node, in_function=function is not None):
            yield Mutant(file, node, new, statement, holder)
    if function is None and isinstance(node, ast.FunctionDef):
        function = node
    types = [getattr(node, name, None) for name in ("annotation", "returns")]
    for child in ast.iter_child_nodes(node):
        if child not in types:
            yield from find_mutants(file, child, statement, function)


def list_mutants(seed: int) -> tuple[Trees, list[Mutant]]:
    trees = {file: ast.parse(file.read_text()) for file in sorted(CORE.rglob("*.py"))}
    mutants = [mutant for file, tree in trees.items() for mutant in find_mutants(file, tree)]
    Random(seed).shuffle(mutants)
    return trees, mutants


def compile_mutant(trees: Trees, mutant: Mutant) -> CodeType:
    """This edits the tree, so only a process that is about to try the mutant may call it."""

    class Editor(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if node is mutant.old:
                return ast.copy_location(mutant.new, node)
            return self.generic_visit(node)

    return compile(Editor().visit(trees[mutant.file]), mutant.file, "exec")


@dataclass(frozen=True)
class Baseline:
    """What each test does on the sound core."""

    seconds: dict[str, float]
    lines: dict[str, Lines]
    at_import: Lines
    _interests: dict[Path, dict[str, float]] = field(default_factory=dict)

    def acts_at_import(self, mutant: Mutant) -> bool:
        """Whether the mutant may act while the core and the tests are imported."""
        imported = self.at_import.get(str(mutant.file), NO_LINES)
        return mutant.function is None or not imported.isdisjoint(_span(mutant.statement))

    def needs_import(self, mutant: Mutant) -> bool:
        """A function that loses its `super()` has another closure, and so cannot be swapped."""
        return self.acts_at_import(mutant) or "super()" in ast.unparse(mutant.old)

    def interest_in(self, source: Path) -> dict[str, float]:
        """How likely each test is to be about this module."""
        if source not in self._interests:
            lines = {test: each.get(str(source), NO_LINES) for test, each in self.lines.items()}
            visits = Counter(line for each in lines.values() for line in each)
            folder = ("tests/core" / source.relative_to(CORE)).parent.as_posix()
            interests = self._interests[source] = {}
            for test, reached in lines.items():
                file = test.partition("::")[0]
                # A line counts for more if few other tests run it.
                interests[test] = 0.1 + sum(1 / visits[line] for line in reached)
                interests[test] *= 5 if file.rpartition("/")[0] == folder != "tests/core" else 1
                interests[test] *= 5 if file.endswith(f"/test_{source.name}") else 1
        return self._interests[source]

    def tests_through(self, file: Path, node: ast.AST) -> list[str]:
        source, span = str(file), _span(node)
        lines = self.lines.items()
        return [test for test, each in lines if not each.get(source, NO_LINES).isdisjoint(span)]

    def choose_tests(self, mutant: Mutant, budget_s: float) -> list[str]:
        """The tests that reach a mutant, with the likeliest to catch it soon at the front."""
        tests = list(self.lines)
        if not self.acts_at_import(mutant):
            # A constant may have been folded into another line of its statement.
            tests = self.tests_through(mutant.file, mutant.old)
            tests = tests or self.tests_through(mutant.file, mutant.statement)
        interest = self.interest_in(mutant.file)
        cases: Counter[str] = Counter()
        ranked = []
        for test in sorted(tests, key=self.seconds.__getitem__):
            function = test.partition("[")[0]
            cases[function] += 1  # a further case of one function seldom shows anything new
            ranked.append((self.seconds[test] * cases[function] / interest[test], test))
        chosen, total_s = [], 0.0
        for _, test in sorted(ranked):
            if total_s < budget_s:
                chosen.append(test)
                total_s += self.seconds[test]
        return chosen


class _Recorder:
    """A plugin that takes the baseline."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.lines: dict[str, Lines] = {}
        self._seen: dict[str, set[int]] = {}
        tool, line = sys.monitoring.COVERAGE_ID, sys.monitoring.events.LINE
        sys.monitoring.use_tool_id(tool, "mutate")
        sys.monitoring.register_callback(tool, line, self._see)
        sys.monitoring.set_events(tool, line)

    def _see(self, code: CodeType, line: int) -> object:
        if code.co_filename.startswith(str(CORE)):
            self._seen.setdefault(code.co_filename, set()).add(line)
        return sys.monitoring.DISABLE

    def _take_lines(self) -> Lines:
        seen, self._seen = self._seen, {}
        sys.monitoring.restart_events()
        return {file: frozenset(lines) for file, lines in seen.items()}

    def pytest_collection_finish(self) -> None:
        self.at_import = self._take_lines()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, object, object]:
        began_s = time.process_time()
        result = yield
        self.seconds[item.nodeid] = time.process_time() - began_s
        self.lines[item.nodeid] = self._take_lines()
        return result


def _in_processes[K, V](
    work: Callable[[dict[K, V]], None], jobs: list[tuple[K, V]], count: int
) -> None:
    """Share the jobs among new processes, so that this one never imports the core."""
    fork = multiprocessing.get_context("fork")
    shares = [dict(jobs[start::count]) for start in range(min(count, len(jobs)))]
    workers = [fork.Process(target=work, args=[share]) for share in shares]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    if any(worker.exitcode for worker in workers):
        raise click.ClickException("the tests must pass before mutants can be judged")


def _record(kept: dict[str, Path]) -> None:
    recorder = _Recorder()
    sys.stdout = sys.stderr
    if pytest.main([*PYTEST, "-x", *kept], [recorder]):
        sys.exit(1)
    for name, file in kept.items():
        tests = [test for test in recorder.seconds if test.startswith(f"{name}::")]
        own = {test: (recorder.seconds[test], recorder.lines[test]) for test in tests}
        file.write_bytes(pickle.dumps((own, recorder.at_import)))


def take_baseline(parallel: int) -> Baseline:
    """Run the tests on the sound core. A file's results are kept until it or other code changes."""
    files = sorted({file for pattern in SUITE for file in ROOT.glob(pattern)})
    shared = hashlib.sha256(str(ROOT).encode())
    for file in sorted([*ROOT.glob("overlay/**/*.py"), *ROOT.glob("tests/**/*.py")]):
        if not file.name.startswith("test_"):
            shared.update(file.read_bytes())
    kept = {}
    for file in files:
        name = file.relative_to(ROOT).as_posix()
        key = hashlib.sha256(shared.digest() + name.encode() + file.read_bytes())
        kept[name] = KEPT / key.hexdigest()
    missing = [(name, file) for name, file in kept.items() if not file.exists()]
    KEPT.mkdir(parents=True, exist_ok=True)
    _in_processes(_record, missing, parallel)
    baseline = Baseline({}, {}, {})
    for file in kept.values():
        own, at_import = pickle.loads(file.read_bytes())
        for test, (taken_s, reached) in own.items():
            baseline.seconds[test], baseline.lines[test] = taken_s, reached
        for source, numbers in at_import.items():
            baseline.at_import[source] = baseline.at_import.get(source, NO_LINES) | numbers
    return baseline


def _files_of(tests: Iterable[str]) -> list[str]:
    return sorted({test.partition("::")[0] for test in tests})


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _codes_in(constant)


class _Trial:
    """A plugin for a forked process, which runs tests on one mutant and ends at the first failure.

    It writes each test's name to a pipe before it begins, so the last name tells what failed.
    """

    PASSED, FAILED, BROKEN = 0, 10, 11

    def __init__(self, tests: dict[str, float], pipe: int) -> None:
        self.tests, self.pipe = tests, pipe

    def begin(self, name: str, seconds: float) -> None:
        os.write(self.pipe, f"{name}\n".encode())
        # This counts processor time, so that a busy machine kills no mutant.
        signal.setitimer(signal.ITIMER_PROF, HANG_FACTOR * seconds + HANG_S)

    def run_after_import(self, module: CodeType) -> None:
        original = SourceFileLoader.get_code

        def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            return module if loader.path == module.co_filename else original(loader, name)

        SourceFileLoader.get_code = get_code  # type: ignore[method-assign,assignment]
        self.begin(AT_IMPORT, 5)
        try:
            importlib.import_module("overlay.testing")
        except Exception:
            os._exit(self.FAILED)
        pytest.main([*PYTEST, *_files_of(self.tests)], [self])

    def run_in_place(self, module: CodeType, mutant: Mutant, session: pytest.Session) -> None:
        """Swap the code of one function, which saves importing and collecting again."""
        assert mutant.function is not None
        first = min(
            _span(node).start for node in (mutant.function, *mutant.function.decorator_list)
        )
        place = module.co_filename, mutant.function.name, first

        def is_there(code: CodeType) -> bool:
            return (code.co_filename, code.co_name, code.co_firstlineno) == place

        (code,) = filter(is_there, _codes_in(module))
        (function,) = (each for each in session.stash[FUNCTIONS] if is_there(each.__code__))
        function.__code__ = code
        session.config.pluginmanager.register(self)
        self.pytest_runtestloop(session)

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            os._exit(self.FAILED)

    def pytest_runtestloop(self, session: pytest.Session) -> None:
        by_name = {item.nodeid: item for item in session.items}
        # A case that is named after a constant is not found once that constant has changed.
        items = [by_name[test] for test in self.tests if test in by_name]
        for item, following in zip_longest(items, items[1:]):
            self.begin(item.nodeid, self.tests[item.nodeid])
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        os._exit(self.PASSED)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            os._exit(self.FAILED)


FUNCTIONS = pytest.StashKey[list[FunctionType]]()


@dataclass
class Judge:
    trees: Trees
    baseline: Baseline
    budget_s: float
    session: pytest.Session | None = None

    def judge(self, mutant: Mutant) -> tuple[str, str]:
        """The verdict, and the test that caught the mutant."""
        tests = self.baseline.choose_tests(mutant, self.budget_s)
        if not tests:
            return "unreached", ""
        # Collecting many files takes seconds, and the first few tests are usually enough.
        first = FIRST_TESTS if self.session is None else len(tests)
        verdict, test = self._try(mutant, tests[:first])
        if verdict == "survived" and tests[first:]:
            verdict, test = self._try(mutant, tests[first:])
        if verdict in CAUGHT:
            again = tests if test == AT_IMPORT else [test]
            if self._try(replace(mutant, new=mutant.old), again)[0] != "survived":
                verdict = "unsound"
        return verdict, "" if verdict == "survived" else test

    def _try(self, mutant: Mutant, tests: list[str]) -> tuple[str, str]:
        reader, writer = os.pipe()
        if not (child := os.fork()):
            try:
                resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES_MAX,) * 2)
                for stream in (1, 2):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
                trial = _Trial({test: self.baseline.seconds[test] for test in tests}, writer)
                module = compile_mutant(self.trees, mutant)
                if self.session is None:
                    trial.run_after_import(module)
                else:
                    trial.run_in_place(module, mutant, self.session)
            finally:
                os._exit(_Trial.BROKEN)
        os.close(writer)
        with open(reader, encoding="utf-8") as pipe:
            begun = pipe.read().splitlines()
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        verdicts = {_Trial.PASSED: "survived", _Trial.FAILED: "killed", -signal.SIGPROF: "hung"}
        return verdicts.get(code, "unsound"), begun[-1] if begun else ""

    def judge_all(self, mutants: dict[int, Mutant], *, verbose: bool) -> list[str]:
        """First come the mutants that need a process which has not imported the core."""
        verdicts = []
        out = os.fdopen(os.dup(1), "w")

        def judge_those(*, needing_import: bool) -> None:
            for number, mutant in mutants.items():
                if self.baseline.needs_import(mutant) == needing_import:
                    verdict, test = self.judge(mutant)
                    verdicts.append(verdict)
                    by = f"  [{test}]" if test and (verbose or verdict == "unsound") else ""
                    click.echo(f"{number:4} {verdict:9} {mutant}{by}", out)

        class Collected:
            @staticmethod
            def pytest_runtestloop(session: pytest.Session) -> bool:
                found = [each for each in gc.get_objects() if type(each) is FunctionType]
                session.stash[FUNCTIONS] = found
                self.session = session
                gc.freeze()  # or each child's collector would copy all our pages
                judge_those(needing_import=False)
                return True

        gc.freeze()
        judge_those(needing_import=True)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if pytest.main([*PYTEST, *_files_of(self.baseline.seconds)], [Collected()]):
            sys.exit(1)
        return verdicts


def wilson(killed: int, total: int, z: float = 1.96) -> tuple[float, float]:
    centre = killed + z * z / 2
    spread = z * math.sqrt(killed * (total - killed) / total + z * z / 4)
    return (centre - spread) / (total + z * z), (centre + spread) / (total + z * z)


@click.command(help=__doc__)
@click.option("--seed", default=1, show_default=True)
@click.option("--sample", type=click.IntRange(1), help="How many mutants.  [default: all]")
@click.option("--budget", default=math.inf, help="Seconds of tests for a mutant.  [default: all]")
@click.option("--parallel", default=1, type=click.IntRange(1), help="How many to try at once.")
@click.option("--within", default="", help="Mutate only this file or folder of the core.")
@click.option("--control", is_flag=True, help="Change nothing, so that all should survive.")
@click.option("--verbose", is_flag=True, help="Name the test that caught each mutant.")
@click.argument("only", nargs=-1, type=click.IntRange(0))
def main(
    *,
    seed: int,
    sample: int | None,
    budget: float,
    parallel: int,
    within: str,
    control: bool,
    verbose: bool,
    only: tuple[int, ...],
) -> None:
    os.chdir(ROOT)
    for library in ("cryptography.x509", "hypothesis.strategies", "msgspec", "structlog", "trio"):
        importlib.import_module(library)  # once, and not for each mutant
    # No deadline may fail a test on a busy machine, and a failure need not be made smaller.
    hypothesis.settings.register_profile(
        "mutate",
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.explicit, hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    hypothesis.settings.load_profile("mutate")
    trees, mutants = list_mutants(seed)
    if any(number >= len(mutants) for number in only):
        raise click.UsageError(f"the mutants are numbered from 0 to {len(mutants) - 1}")
    numbers = [
        n for n in only or range(len(mutants)) if mutants[n].file.is_relative_to(CORE / within)
    ]
    if not numbers:
        raise click.UsageError(f"no such mutant lies within {CORE / within}")
    chosen = [
        (n, replace(mutants[n], new=mutants[n].old) if control else mutants[n])
        for n in numbers[:sample]
    ]
    click.echo(f"Trying {len(chosen)} of {len(mutants)} mutants")
    judge = Judge(trees, take_baseline(parallel), budget)
    results = multiprocessing.get_context("fork").SimpleQueue()

    def work(share: dict[int, Mutant]) -> None:
        results.put(Counter(judge.judge_all(share, verbose=verbose)))

    _in_processes(work, chosen, parallel)
    verdicts: Counter[str] = Counter()
    while not results.empty():
        verdicts += results.get()
    click.echo(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    caught = sum(verdicts[verdict] for verdict in CAUGHT)
    low, high = wilson(caught, len(chosen))
    score = f"Caught {caught} of {len(chosen)}: {caught / len(chosen):.0%}"
    click.echo(score if only else f"{score} (95% interval {low:.0%} to {high:.0%})")


if __name__ == "__main__":
    main()
