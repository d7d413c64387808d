"""Which paths each flow is queued on."""

import pytest

from overlay.core.congestion.delay_based import WINDOW_BYTES_INITIAL
from overlay.core.delivery.sender import WINDOW_BYTES_RESCUE
from overlay.core.path.state import Trigger
from overlay.core.peer.carriers import PACKET_FLOWS, Carriers
from overlay.core.settings import ServiceSettings
from tests.support.parts import T0, Parts, bring_up

SERVICES = (
    ServiceSettings("single", duplicate=False),
    ServiceSettings("lte-only", paths=("lte",)),
    ServiceSettings("either", paths=("wifi", "lte"), duplicate=False),
)


class Carrying(Parts):
    def __init__(self, use="standby"):
        super().__init__(services=SERVICES)
        self.wifi, self.lte = bring_up(self.path()), bring_up(self.path("lte", use))
        self.carriers = Carriers(self.outbox)

    def carry(self, *paths, active=None):
        others = [path for path in self.paths if path not in paths]
        self.carriers.set_paths(T0, list(paths), others, active)

    def send(self, service=""):
        (piece,) = self.queue(service=service)
        self.carriers.queue(T0, piece.flow, [piece])
        return piece

    def where(self, piece):
        """A path is named once for each time that it has the piece queued."""
        queues = [(path.name, path.sender.scheduler.queues.get(piece.flow)) for path in self.paths]
        return [name for name, queue in queues if queue for each in queue.wholes if each is piece]


def test_a_path_that_starts_to_carry_gets_the_backlog_once_and_one_that_stops_loses_it():
    parts = Carrying()
    assert parts.carriers.bytes_per_s() == 0
    parts.carry(parts.wifi)
    piece = parts.send()
    assert parts.where(piece) == ["wifi"]
    parts.carry(parts.wifi, parts.lte)
    assert parts.where(piece) == ["wifi", "lte"]
    parts.lte.sender.stop()
    assert parts.where(later := parts.send()) == ["wifi"]
    parts.carry(parts.lte)
    assert parts.where(piece) == parts.where(later) == ["lte"] and not parts.wifi.sender.carrying
    assert parts.carriers.bytes_per_s() == parts.lte.sender.bytes_per_s > 0


@pytest.mark.parametrize(
    ("unacked", "window"), [(0, WINDOW_BYTES_INITIAL), (1, WINDOW_BYTES_RESCUE)]
)
def test_a_path_that_takes_over_a_backlog_starts_with_a_wider_window(unacked, window):
    parts = Carrying()
    parts.transmit(parts.queue() * unacked)
    parts.carry(parts.lte)
    assert parts.lte.sender.controller.window_bytes == window


@pytest.mark.parametrize("trouble", ["not active", "down", "late"])
def test_a_single_copy_moves_to_the_best_path(trouble):
    parts = Carrying()
    parts.carry(*parts.paths, active=parts.wifi)
    piece = parts.send("single")
    assert parts.where(piece) == ["wifi"]
    if trouble == "down":
        parts.wifi.change(T0, Trigger.SILENCE)
    elif trouble == "late":
        parts.wifi.sender.recovery.on_sent(0, 100, [], True)
        parts.wifi.handle_timeout(T0)
    parts.carry(*parts.paths, active=parts.lte if trouble == "not active" else parts.wifi)
    assert parts.where(piece) == ["lte"]


@pytest.mark.parametrize(("use", "where"), [("standby", ["lte"]), ("join-on-failure", [])])
def test_a_service_may_name_a_path_that_stands_by_but_no_cold_one(use, where):
    parts = Carrying(use)
    parts.carry(parts.wifi)
    assert parts.where(parts.send("either")) == ["wifi"] and not parts.lte.sender.carrying
    piece = parts.send("lte-only")
    assert parts.where(piece) == where
    parts.carry(parts.wifi)
    assert parts.where(piece) == where and parts.where(parts.send()) == ["wifi"]


def test_a_service_prefers_a_named_path_that_is_up_to_one_that_carries_but_is_down():
    parts = Carrying()
    parts.wifi.change(T0, Trigger.SILENCE)
    parts.carry(parts.wifi)
    assert parts.where(parts.send("either")) == ["lte"]


def test_packets_are_queued_by_pair_in_a_bounded_number_of_flows_and_never_resent():
    parts = Carrying()
    for pair in range(3 * PACKET_FLOWS):
        parts.carriers.relay(T0, [parts.wifi], pair, b"record")
    queues = parts.wifi.sender.scheduler.queues
    assert [len(queue.wholes) for queue in queues.values()] == [3] * PACKET_FLOWS
    assert len({flow.family for flow in queues}) == PACKET_FLOWS
    assert not any(flow.settings.resend or flow.fifo for flow in queues)
