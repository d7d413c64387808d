"""One log line for each event that an operator cares about."""

import json
import logging
import re
from datetime import UTC, datetime

import structlog

from overlay.core import events
from overlay.core.events import Event, PathState
from overlay.observe.handlers import divert, gap_record
from overlay.observe.stderr import queue_stderr

JSON_VERSION = 1

_LOGGER = logging.getLogger("overlay")
# Without a handler, Python would print our warnings even if the application has set up no logging.
_LOGGER.addHandler(logging.NullHandler())
divert(_LOGGER)
divert(logging.getLogger("quic"))  # aioquic logs from the event loop too

# Matches a log line of the sample applications, such as `polling trains=3 silent=0`.
_PAIRS = re.compile(r"[\w-]+(?: \w+=\S*)+")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+)?")
# The values of these keys stay strings in JSON, even for a train that is named 4711.
_NAME_KEYS = frozenset({"node", "peer", "train", "path", "service"})

_NAMES: dict[type[Event], str] = {
    events.PeerJoined: "peer_joined",
    events.PeerLeft: "peer_left",
    events.PeerRefused: "peer_refused",
    events.PathChanged: "path_changed",
    events.PathTested: "path_tested",
    events.Switchover: "switchover",
    events.MessagesDropped: "messages_dropped",
    events.Alarm: "alarm",
}

_render = structlog.processors.LogfmtRenderer(key_order=["event", "node"])


def _level(event: Event) -> int:
    match event:
        case events.Alarm():
            return logging.ERROR
        case (
            events.PathChanged(state=PathState.DOWN)
            | events.Switchover(reason="failure" | "degraded")
            | events.PeerLeft(reason="timeout" | "revoked")
            | events.PeerRefused()
            | events.PathTested(round_trip_ms=None)
            | events.MessagesDropped()
        ):
            return logging.WARNING
    return logging.INFO


def _write(level: int, fields: dict[str, object]) -> None:
    if _LOGGER.isEnabledFor(level):
        _LOGGER.log(level, _render(None, "", dict(fields)), extra={"overlay_fields": fields})


def log_info(node: str, name: str, **fields: object) -> None:
    _write(logging.INFO, {"event": name, "node": node, **fields})


def log_warning(node: str, name: str, **fields: object) -> None:
    _write(logging.WARNING, {"event": name, "node": node, **fields})


def log_event(node: str, event: Event) -> None:
    name = _NAMES.get(type(event))
    if name is not None and _LOGGER.isEnabledFor(level := _level(event)):
        # This avoids the slower `dataclasses.asdict`, because it runs thousands of times in a row
        # when a whole fleet switches over.
        fields = {key: getattr(event, key) for key in event.__dataclass_fields__}
        _write(level, {"event": name, "node": node, **fields})


def timestamp(calendar_s: float) -> str:
    """Format a Unix time as RFC 3339 in UTC, which sorts correctly as text."""
    return datetime.fromtimestamp(calendar_s, UTC).isoformat(timespec="microseconds")[:-6] + "Z"


def _fields_of(message: str) -> dict[str, object]:
    """The JSON fields for a log line that did not come from this module."""
    if not _PAIRS.fullmatch(message):
        return {"event": "log", "message": message}
    name, *pairs = message.split(" ")
    fields: dict[str, object] = {"event": name}
    for key, _, value in (pair.partition("=") for pair in pairs):
        is_number = key not in _NAME_KEYS and _NUMBER.fullmatch(value)
        fields.setdefault(key, json.loads(value) if is_number else value)
    return fields


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
        }
        fields = getattr(record, "overlay_fields", None) or _fields_of(record.getMessage())
        for key, value in fields.items():
            line.setdefault(key, value)
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        line["version"] = JSON_VERSION
        return json.dumps(line, default=str)


def log_to_stderr(*, as_json: bool = False) -> None:
    """Log as the commands do: from INFO up, as text or as one JSON object on each line.

    From then on no write to `sys.stderr` waits for its reader: lines that do not fit are dropped.
    Like `logging.basicConfig`, it leaves a root logger that has a handler as it is, and stderr too.
    """
    if not logging.getLogger().handlers:
        formatter = _JsonFormatter() if as_json else logging.Formatter("%(asctime)s %(message)s")
        queue_stderr(lambda lines: formatter.format(gap_record(lines)))
        handler = logging.StreamHandler()
        handler.setFormatter(formatter)
        logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.getLogger("quic").setLevel(logging.ERROR)  # aioquic logs every handshake
