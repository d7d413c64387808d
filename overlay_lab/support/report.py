"""What the lab's reports share: one definition of a percentile, and tables as CSV files."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def nearest_rank(values: Iterable[float], percent: int) -> float:
    """The percentile by the nearest-rank method, so always a value that was measured."""
    ordered = sorted(values)
    return ordered[math.ceil(len(ordered) * percent / 100) - 1]


def write_csv(path: Path, version: int, rows: Sequence[Mapping[str, object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["version", *rows[0]])
        for row in rows:
            cells = (int(cell) if isinstance(cell, bool) else cell for cell in row.values())
            writer.writerow([version, *cells])
