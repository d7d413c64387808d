"""python -m tests.fuzz TARGET [libFuzzer's options, or a file to replay]"""

import sys
from pathlib import Path
from typing import NoReturn

from tests.fuzz.targets import TARGETS, load

OUTPUT = Path("build/fuzz")
PACKAGES = ["overlay", "overlay_common", "overlay_lab", "overlay_plan"]


def refuse(reason: str) -> NoReturn:
    print(reason, file=sys.stderr)
    sys.exit(2)


def main() -> None:
    try:
        import atheris  # type: ignore[import-untyped,import-not-found,unused-ignore]
    except ImportError:
        refuse("Fuzzing needs atheris: pip install -e '.[fuzz]'")
    name, *arguments = sys.argv[1:] or [""]
    if name not in TARGETS:
        refuse(f"Usage: {__doc__}\nTargets: {', '.join(TARGETS)}")
    with atheris.instrument_imports(include=PACKAGES):
        target, seeds = load(name)
    corpus = OUTPUT / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    if all(argument.startswith("-") for argument in arguments):
        arguments.append(str(corpus))
    length_max = max(4096, *(len(seed) + 512 for seed in seeds))
    options = [f"-artifact_prefix={corpus}-", f"-max_len={length_max}", "-timeout=60"]
    options.append("-entropic_scale_per_exec_time=1")  # or inputs that wait long take all the time
    atheris.Setup([sys.argv[0], *options, *arguments], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
