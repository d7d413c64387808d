"""One way of reaching a peer: its state, and the echoes that keep it up."""

from enum import StrEnum

from overlay.core.congestion.mtu import FrameSize
from overlay.core.congestion.rtt import RoundTrip
from overlay.core.context import ROUTED, Context
from overlay.core.delivery.age import DRIFT_DIVISOR
from overlay.core.delivery.outbox import Outbox
from overlay.core.delivery.recovery import WINDOW_BYTES_MIN, Lane
from overlay.core.delivery.relay_queue import Haul
from overlay.core.events import PathChanged, PathState, PathStatistics
from overlay.core.path.loss import Traffic
from overlay.core.path.slices import Slices
from overlay.core.path.validation import Reach
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND, STAMP_MASK, stamp_difference
from overlay.core.wire import frames as wire

JOIN_TIMEOUT_US_MIN = SECOND
HELD_US_MAX = 60 * SECOND
ACK_DELAY_US = 2 * MS
ACK_AFTER_FRAMES = 8
# Only messages can show that a starved path has recovered, so it is given another try this often.
STARVED_US = 2 * SECOND

IDLE, JOINING, UP, DOWN = PathState.IDLE, PathState.JOINING, PathState.UP, PathState.DOWN


class Trigger(StrEnum):
    """Why a path changes state. The value is the `reason` of the event."""

    WANTED = "wanted"
    ANSWERED = "answered"
    SILENCE = "silence"
    LINK_LOST = "link-lost"
    STARVED = "starved"
    LEFT = "left"
    PEER_LEFT = "peer-left"
    PEER_RESTARTED = "peer-restarted"


# A pair that is not listed changes nothing.
TRANSITIONS = {
    (IDLE, Trigger.WANTED): JOINING,
    (DOWN, Trigger.WANTED): JOINING,
    (JOINING, Trigger.ANSWERED): UP,
    (DOWN, Trigger.ANSWERED): UP,
    (JOINING, Trigger.SILENCE): DOWN,
    (UP, Trigger.SILENCE): DOWN,
    (JOINING, Trigger.LINK_LOST): DOWN,
    (UP, Trigger.LINK_LOST): DOWN,
    (UP, Trigger.STARVED): DOWN,
    (JOINING, Trigger.LEFT): IDLE,
    (UP, Trigger.LEFT): IDLE,
    (DOWN, Trigger.LEFT): IDLE,
    (UP, Trigger.PEER_LEFT): DOWN,
    (UP, Trigger.PEER_RESTARTED): JOINING,
}


class Path:
    # With over 30 attributes, CPython would give each path a dictionary of its own.
    __slots__ = (
        "_context", "_echo_owed", "_echo_sent_us", "_excused", "_heard_stamp", "_heard_us", "_peer",
        "_starved_us", "_telling_us", "acks_owed", "ask", "carry", "changed_us", "detection_us",
        "discover_us", "echoed_us", "flags", "haul", "heartbeat_us", "id", "join", "join_owed",
        "lane", "name", "reach", "response", "round_trip", "routed", "send_us", "serial",
        "silent_us", "size", "slices", "stamp_us", "state", "traffic", "use",
    )  # fmt: skip

    def __init__(
        self, context: Context, peer: str, id: int, join: wire.Join, reach: Reach, outbox: Outbox
    ) -> None:
        self._context = context
        self._peer = peer
        self.id = id
        self.name = join.name
        self._take_join(join)
        # The join has changed, and rides on every frame until one of them is echoed.
        self.join_owed = False
        self.reach = reach
        self.routed = reach.place[0] == ROUTED
        self.round_trip = RoundTrip()
        self.haul: Haul | None = None
        self.size = FrameSize(join.frame_bytes)
        outbox.fit(join.frame_bytes)
        self.slices = Slices()
        self.lane = Lane(outbox, self.round_trip, self.size, context.counters)
        self.traffic = Traffic()
        self.state = IDLE
        self.changed_us = LONG_AGO
        # Whether the train wants messages on this path, and the flags that tell the wayside.
        self.carry = False
        self.flags = 0

        # The timers: the next frame of any kind, the next Discover, and the verdict of silence.
        self.send_us = self.discover_us = self.silent_us = NEVER

        # What the next frame owes the peer.
        self.acks_owed = 0
        self.response: bytes | None = None
        self.ask = False

        self.stamp_us = self.echoed_us = LONG_AGO
        self.serial = 0
        self._heard_stamp = 0
        self._heard_us = self._echo_sent_us = LONG_AGO
        self._echo_owed = False
        self._excused = False
        # Until when no echo brings the path up, and until when the peer is told why.
        self._starved_us = self._telling_us = LONG_AGO

    def _take_join(self, join: wire.Join) -> None:
        self.join = join
        self.use = join.use
        self.heartbeat_us = join.heartbeat_ms * MS
        self.detection_us = self.heartbeat_us * join.misses

    def redefine(self, now: int, join: wire.Join, outbox: Outbox) -> None:
        self._take_join(join)
        self.size.limit_bytes = self.size.now_bytes = join.frame_bytes
        outbox.fit(join.frame_bytes)
        if self.state is UP:
            self.silent_us = now + self.detection_us + self.round_trip.least_us

    def change(self, now: int, trigger: Trigger) -> bool:
        state = TRANSITIONS.get((self.state, trigger))
        if state is None:
            return False
        self.state, self.changed_us = state, now
        self.discover_us = self.silent_us = NEVER
        if state is UP:
            self.join_owed = False
            # The echoes of frames sent from now on are a round trip away.
            self.silent_us = now + self.detection_us + self.round_trip.least_us
            self.send_us = min(self.send_us, now + self.heartbeat_us)
            self.traffic.start_afresh()
        elif state is DOWN:
            self.send_us = NEVER
            if trigger is Trigger.LINK_LOST:  # what the socket still holds is from before
                self.echoed_us = self.stamp_us
        else:
            self.echoed_us = self.stamp_us  # only an answer to what follows counts
            self.send_us, self.acks_owed = NEVER, 0
            self.keep_joining(now)
        self._context.events.append(PathChanged(self._peer, self.name, state, trigger.value))
        return True

    def keep_joining(self, now: int) -> None:
        if self.state is JOINING:
            self.silent_us = now + max(self.detection_us, JOIN_TIMEOUT_US_MIN)

    def forget_peer(self) -> None:
        """The peer's clock and counts belonged to a run that has ended."""
        self._heard_us = LONG_AGO
        self._echo_owed = False
        self.acks_owed, self.response, self.send_us = 0, None, NEVER
        self.traffic.peer_restarted()
        self.lane.unload()

    def heard(self, now: int, stamp: int, flags: int) -> None:
        """Note the newest frame from the peer, which our next one echoes."""
        self._heard_stamp, self._heard_us, self._echo_owed = stamp, now, True
        due_us = self._echo_sent_us + self.heartbeat_us
        # An echo that is nearly due leaves now, which spares a timer for each heartbeat.
        if flags & wire.FLAG_ANSWER or due_us - now < self.heartbeat_us >> 4:
            due_us = now
        if due_us < self.send_us:
            self.send_us = due_us

    def owe_ack(self, now: int) -> None:
        self.acks_owed += 1
        due_us = now if self.acks_owed >= ACK_AFTER_FRAMES else now + ACK_DELAY_US
        if due_us < self.send_us:
            self.send_us = due_us

    def echo(self, now: int, echo: int, held_us: int) -> int:
        """Take a frame's echo. Returns the most that the frame can have travelled, or NEVER."""
        stamp_us = now - stamp_difference(now - echo)
        if stamp_us > self.stamp_us:
            return NEVER
        sample_us = now - stamp_us - held_us
        if sample_us < 0:
            sample_us = 0
        if stamp_us > self.echoed_us and self.state is not IDLE:
            self.echoed_us = stamp_us
            self._excused = self.lane.late = False
            if self.state is UP:
                flight_bytes = self.lane.flight_bytes
                if self.haul is not None:  # its window is a quarter of a lane's
                    flight_bytes += 4 * self.haul.flight_bytes
                # An echo that waited in our socket while we were paused measures only the pause.
                if now - self.stamp_us <= 2 * self.heartbeat_us:
                    most_us = 2 * self.round_trip.smoothed_us + self.detection_us
                    self.round_trip.add(
                        sample_us if sample_us < most_us else most_us,
                        unloaded=flight_bytes < WINDOW_BYTES_MIN // 2,
                    )
                if now + self.detection_us > self.silent_us:
                    self.silent_us = now + self.detection_us
            elif held_us <= self.detection_us and now >= self._starved_us:
                # An older echo would show only that the path once worked.
                self.round_trip.restart(sample_us, self.heartbeat_us)
                self.change(now, Trigger.ANSWERED)
        return sample_us + held_us // DRIFT_DIVISOR

    def starve(self, now: int, *, found_here: bool) -> None:
        if self.change(now, Trigger.STARVED):
            self._starved_us = now + STARVED_US
            if found_here:
                self._telling_us, self.send_us = self._starved_us, now

    def check_silence(self, now: int) -> None:
        overslept = now - self.stamp_us > 2 * self.heartbeat_us - self.heartbeat_us // 4
        if self.state is UP and overslept and not self._excused:
            # We were paused, and gave the peer nothing to echo. Ask once before blaming the path.
            self._excused = self.ask = True
            self.send_us, self.silent_us = now, now + self.round_trip.timeout_us
        else:
            self.change(now, Trigger.SILENCE)

    def next_stamp_us(self, now: int) -> int:
        """Stamps on a path are distinct, so that an echo names one frame."""
        return now if now > self.stamp_us else self.stamp_us + 1

    def timing(self, stamp_us: int) -> bytes:
        """The fixed fields of the frame that leaves with this stamp."""
        self.stamp_us = stamp_us
        flags = self.flags
        if self.state is not UP:
            # Two starved ends that both asked for answers would never stop.
            if stamp_us >= self._starved_us:
                flags |= wire.FLAG_ANSWER
            elif stamp_us < self._telling_us:
                flags |= wire.FLAG_STARVED
        elif self.ask:
            flags |= wire.FLAG_ANSWER
        held_us = stamp_us - self._heard_us
        if held_us <= HELD_US_MAX:
            flags |= wire.FLAG_ECHO
        else:
            held_us = 0
        lost = self.traffic.lost_inward & 0xFFFF
        return wire.TIMING.pack(stamp_us & STAMP_MASK, self._heard_stamp, held_us, flags, lost)

    def sent(self, now: int) -> None:
        """A Hello with nothing new to echo keeps no path alive, so it waits a little for news."""
        if self._echo_owed:
            self._echo_owed, self._echo_sent_us = False, now
        self.ask = False
        self.send_us = now + self.heartbeat_us * 5 // 4 if self.state is UP else NEVER

    def statistics(self, alarm: str = "") -> PathStatistics:
        traffic, round_trip = self.traffic, self.round_trip
        return PathStatistics(
            state=self.state,
            use=self.use,
            carrying=self.lane.loaded,
            round_trip_ms=round_trip.smoothed_us / MS if round_trip.known else None,
            loss=traffic.loss,
            frames_sent=traffic.frames_sent,
            frames_received=traffic.frames_received,
            frames_lost=traffic.lost_inward + traffic.lost_outward,
            bytes_sent=traffic.bytes_sent,
            bytes_received=traffic.bytes_received,
            alarm=alarm,
        )
