"""Recordings of throughput: Mahimahi's delivery times, JSON steps, and iPerf's rates."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import Annotated

import msgspec

from overlay.testing.trace.model import CapacityTrace, TraceError, quote
from overlay_common.table.numbers import parse_number

MAHIMAHI_PACKET_BYTES = 1500
# In this format a slow link also has gaps, so a shorter gap than this is not an outage.
MAHIMAHI_OUTAGE_S_MIN = 1.0
MAHIMAHI_TIME = re.compile(r'"?([0-9]{1,15})"?[,;]*')
RATE = re.compile(
    r"""["\s]*+([0-9.,]*?(?:e[-+]?[0-9]+)?)["\s,;|]*([kmg]?)(?:bits?/s(?:ec)?|bps)["\s,;]*""", re.I
)
RECORD_LENGTH_MAX = 60
BITS_PER_PREFIX = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
TITLE_LINES_MAX = 5

Amount = Annotated[float, msgspec.Meta(ge=0, le=1e12)]


class Step(msgspec.Struct):
    duration_ms: Amount
    bandwidth_kbps: Amount
    latency_ms: Amount = 0.0


def is_json(text: str) -> bool:
    # `ping -D` starts with a bracket too.
    return re.match(r"\s*+(//.*+\s*+)?(\{|\[\s*+([\[\]{/]|$))", text) is not None


def read_json(name: str, text: str) -> CapacityTrace:
    try:
        steps = msgspec.json.decode(text, type=list[Step], strict=False)
    except (msgspec.DecodeError, RecursionError) as error:
        raise TraceError(
            f'{error}. A JSON trace is a list of {{"duration_ms": ..., "bandwidth_kbps": ...}}.'
        ) from error
    steps = [step for step in steps if step.duration_ms > 0]
    if not steps:
        raise TraceError("the list has no step with a duration_ms above 0.")
    varies = any(step.latency_ms != steps[0].latency_ms for step in steps)
    notes = []
    if not varies and steps[0].latency_ms:
        notes.append(
            f"latency_ms is {steps[0].latency_ms:g} throughout, "
            "so it is not taken for a measurement and is not replayed."
        )
    return CapacityTrace(
        name,
        "json-steps",
        [end_ms / 1000 for end_ms in accumulate(step.duration_ms for step in steps)],
        [step.bandwidth_kbps * step.duration_ms / 8 for step in steps],
        round_trips_s=[step.latency_ms / 1000 for step in steps] if varies else (),
        notes=notes,
    )


def read_mahimahi(name: str, lines: list[str]) -> CapacityTrace | None:
    chances: Counter[int] = Counter()
    last_ms = 0
    for number, match in _records(lines, MAHIMAHI_TIME, "a time in whole milliseconds"):
        time_ms = int(match[1])
        if time_ms < last_ms:
            raise TraceError(
                f"line {number}: {time_ms} comes after {last_ms}, but the times of a Mahimahi "
                "trace never fall. If these are round trips, put the header rtt_ms above them."
            )
        last_ms = time_ms
        chances[max(time_ms, 1)] += 1
    if not chances:
        return None
    # Each line is a chance to deliver one packet, in the millisecond that ends at its time.
    ends_s, sizes_bytes = [], []
    previous_ms = 0
    for time_ms, count in chances.items():
        if time_ms - 1 > previous_ms:
            ends_s.append((time_ms - 1) / 1000)
            sizes_bytes.append(0)
        ends_s.append(time_ms / 1000)
        sizes_bytes.append(count * MAHIMAHI_PACKET_BYTES)
        previous_ms = time_ms
    return CapacityTrace(
        name, "mahimahi", ends_s, sizes_bytes, outage_s_min=MAHIMAHI_OUTAGE_S_MIN - 0.001
    )


def read_rates(name: str, lines: list[str]) -> CapacityTrace | None:
    sizes_bytes = []
    for number, match in _records(lines, RATE, "a rate such as 4.2,Mbits/sec"):
        rate = parse_number(match[1]) if match[1] else 0.0
        if rate is None:
            raise TraceError(f"line {number}: {quote(match[1])} is not a number. Correct it.")
        sizes_bytes.append(rate * BITS_PER_PREFIX[match[2].lower()] / 8)
    if not sizes_bytes:
        return None
    return CapacityTrace(name, "iperf-rates", range(1, len(sizes_bytes) + 1), sizes_bytes)


def _records(
    lines: list[str], pattern: re.Pattern[str], expected: str
) -> Iterator[tuple[int, re.Match[str]]]:
    """Yield each line's match after any title, or nothing if the file is in another format."""
    titles = 0
    started = False
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not line.strip(",;") or line.startswith("#"):
            continue
        match = pattern.fullmatch(line) if len(line) <= RECORD_LENGTH_MAX else None
        # An empty value before its unit is a record, but a unit alone is a heading.
        if match and (started or match[1] or line[0] in ",;"):
            started = True
            yield number, match
        elif started:
            raise TraceError(
                f"line {number}: {quote(line)} is not {expected}. Correct or remove the line."
            )
        elif (titles := titles + 1) > TITLE_LINES_MAX or line[0].isdigit():
            return
