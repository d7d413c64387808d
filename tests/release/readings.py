"""What today's release reads from a stored file, as plain values to hold against the record."""

import dataclasses
import math
import os

import numpy as np

import overlay
import overlay_plan
from overlay.config import load_policy
from tests.release import inside

# Not values of the file: its own name, and private parts that `inside.identity_of` stands for.
SKIPPED = {"source", "identity", "files", "hop_key", "wayside"}


def read(folder, name):
    file = folder / name
    if file.parent.name == "accept":
        return inside.read_acceptance(file)
    if file.suffix == ".roster":
        return inside.read_roster(file)
    if file.name.startswith("gateway"):
        value = inside.load_gateway(file)
    elif file.name == "policy.json":
        value = load_policy(file)
    elif file.parent.name not in ("plan", "survey"):
        config = overlay.load_config(file)
        return _plain(config, folder) | {"identity": inside.identity_of(config)}
    elif file.suffix == ".toml":
        value = overlay_plan.load_line(file)
    elif file.name == "timetable.csv":
        return {
            trip.name: [trip.direction, trip.times_s[0], trip.times_s[-1]]
            for trip in inside.load_timetable(file).trips
        }
    elif file.suffix == ".csv":
        value = overlay_plan.load_signal(file)
    else:
        value = overlay_plan.load_survey(file)
    return _plain(value, folder)


def _plain(value, folder):
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        skipped = SKIPPED - {"source"} if "remote" in fields else SKIPPED  # a path's own address
        value = {name: field for name, field in fields.items() if name not in skipped}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each, folder) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, folder) for each in value]
    if isinstance(value, str | os.PathLike):
        return str(value).removeprefix(f"{folder}{os.sep}").replace(os.sep, "/")
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def differences(then, now, place=""):
    """Where `now` does not have what `then` has. It may have gained keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        pairs = [(key, then[key], now.get(key, "missing")) for key in then]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        pairs = zip(range(len(then)), then, now, strict=True)
    else:
        close = type(then) is type(now) is float and math.isclose(then, now, abs_tol=1e-9)
        return [] if close or then == now else [f"{place} was {then!r}, and is {now!r}"]
    return [line for key, a, b in pairs for line in differences(a, b, f"{place}/{key}")]
