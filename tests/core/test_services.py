"""What each key of `[[service]]` does, from either end, across a switchover and a reload."""

from dataclasses import replace

import pytest

from overlay import MessageExpired
from overlay.config import Address, ForwardConfig, ServiceConfig
from overlay.config.validate import to_settings
from overlay.testing import LinkModel, Simulator
from tests.support.scene import WIFI_ONLY, act, with_backup

REDUNDANT = with_backup("complete-redundancy")


class Line:
    """A train and its wayside. Only the end that sends has rules."""

    def __init__(self, end, *services, paths=None, forwards=(), **link):
        self.sim = sim = Simulator(seed=1, link=LinkModel(delay_ms=10, **link))
        configs = {"train": sim.fleet.train("train-1", paths), "wayside": sim.fleet.wayside()}
        configs[end] = replace(configs[end], services=services, forwards=forwards)
        nodes = {name: sim.add(config) for name, config in configs.items()}
        self.sender = nodes.pop(end)
        (self.receiver,) = nodes.values()
        self._way = "up" if end == "train" else "down"
        self._sent = 0
        self.advance = sim.advance
        self.advance(2)

    def link(self, path):
        return self.sim.link("train-1", path)

    def channel(self, path):
        return getattr(self.link(path), self._way)

    def send(self, service, size=200, **options):
        self._sent += 1
        payload = self._sent.to_bytes(size)
        return self.sender.send(self.receiver.name, payload, service=service, **options)

    def lose(self, service):
        self.link("wifi").cut()
        assert self.send(service)
        self.link("wifi").restore()

    def stream(self, seconds, *services, size=200, interval_s=0.05):
        """Offer a message of each service at every interval. Returns how many that was."""
        for _ in range(count := round(seconds / interval_s)):
            for service in services:
                self.send(service, size)
            self.advance(interval_s)
        return count

    def got(self, service):
        return [message for message in self.receiver.messages if message.service == service]

    def paths_of(self, service):
        return {message.path for message in self.got(service)}

    def kbps(self, seconds, *services):
        """The rate of each service, when each offers 400 kbit/s. The first second is left out."""
        self.stream(1, *services, size=1000, interval_s=0.02)
        self.receiver.messages.clear()
        self.stream(seconds, *services, size=1000, interval_s=0.02)
        return [len(self.got(service)) * 8 / seconds for service in services]

    def expired(self):
        return [event.service for event in self.sender.events(MessageExpired)]

    def reload(self, *services):
        self.sender.config = replace(self.sender.config, services=services)
        act(self.sender, "update_paths", to_settings(self.sender.config))


@pytest.fixture(params=["train", "wayside"])
def end(request):
    return request.param


@pytest.mark.parametrize(("high", "low"), [("control", "normal"), ("normal", "bulk")])
def test_a_higher_priority_takes_the_whole_link_until_a_reload_makes_them_equal(end, high, low):
    rules = ServiceConfig("a", priority=low), ServiceConfig("b", priority=high)
    line = Line(end, *rules, bandwidth_kbps=300)
    a, b = line.kbps(3, "a", "b")
    assert a < 10 and b > 220
    line.reload()
    a, b = line.kbps(3, "a", "b")
    assert min(a, b) > 100


def test_priority_holds_on_the_backup(end):
    line = Line(end, ServiceConfig("logs", priority="bulk"), bandwidth_kbps=300)
    line.kbps(1, "logs", "cctv")
    line.link("wifi").cut()
    logs, cctv = line.kbps(3, "logs", "cctv")
    assert logs < 10 and cctv > 220


def test_a_service_has_its_own_lifetime_unless_send_gives_one(end):
    services = ServiceConfig("short", lifetime_ms=400), ServiceConfig("long", lifetime_ms=5000)
    line = Line(end, *services, paths=WIFI_ONLY)
    line.link("wifi").cut()
    for service in ("long", "plain", "short"):
        line.send(service)
    line.send("short", size=50, lifetime_ms=5000)
    line.advance(0.5)
    assert line.expired() == ["short"]
    line.advance(1)
    line.link("wifi").restore()
    line.advance(2)
    assert line.expired() == ["short", "plain"]
    arrived = {(message.service, len(message.payload)) for message in line.receiver.messages}
    assert arrived == {("long", 200), ("short", 50)}


def test_a_reload_changes_the_lifetime_of_later_messages_only(end):
    line = Line(end, ServiceConfig("logs", lifetime_ms=5000), paths=WIFI_ONLY)
    line.link("wifi").cut()
    line.send("logs", size=50)
    line.reload(ServiceConfig("logs", lifetime_ms=400))
    line.send("logs")
    line.advance(1)
    line.link("wifi").restore()
    line.advance(2)
    assert [len(message.payload) for message in line.got("logs")] == [50]


@pytest.mark.parametrize("use", ["join-on-failure", "standby", "complete-redundancy"])
def test_video_stays_off_lte_through_a_switchover_and_returns_with_wifi(end, use):
    line = Line(end, ServiceConfig("cctv", paths=("wifi",)), paths=with_backup(use))

    def stream(seconds):
        for _ in range(seconds * 10):
            line.send("cctv", size=1000)
            line.stream(0.1, "polls", size=20, interval_s=0.1)

    sizes = []
    line.link("lte").tap = lambda _, datagram: sizes.append(len(datagram))
    stream(1)
    line.link("wifi").cut()
    stream(3)
    line.link("wifi").restore()
    stream(2)
    before = len(line.got("cctv"))
    stream(1)
    assert len(line.got("cctv")) == before + 10
    assert len(line.got("polls")) == 70
    assert line.paths_of("cctv") == {"wifi"}
    assert set(line.expired()) == {"cctv"}
    assert 0 < max(sizes) < 1000


def test_a_service_wakes_no_cold_backup_but_uses_it_once_it_has_joined(end):
    line = Line(end, ServiceConfig("logs", paths=("lte",)))
    before = line.link("lte").up.bytes + line.link("lte").down.bytes
    count = line.stream(1, "logs")
    line.advance(1.5)
    assert line.expired() == ["logs"] * count
    assert line.link("lte").up.bytes + line.link("lte").down.bytes == before
    line.link("wifi").cut()
    line.advance(1)
    count = line.stream(1, "logs")
    assert [message.path for message in line.got("logs")] == ["lte"] * count


def test_a_service_may_use_a_standby_that_carries_nothing_else(end):
    line = Line(end, ServiceConfig("logs", paths=("lte",)), paths=with_backup("standby"))
    count = line.stream(1, "logs", "polls")
    assert [message.path for message in line.got("logs")] == ["lte"] * count
    assert line.paths_of("polls") == {"wifi"}


def test_two_channels_on_two_radios_fail_one_at_a_time(end):
    channels = ServiceConfig("a", paths=("front",)), ServiceConfig("b", paths=("rear",))
    line = Line(end, *channels, paths={"front": "primary", "rear": "primary"})
    before = line.stream(1, "a", "b")
    line.link("front").cut()
    after = line.stream(2, "a", "b")
    assert [message.path for message in line.got("a")] == ["front"] * before
    assert [message.path for message in line.got("b")] == ["rear"] * (before + after)
    assert max(message.age for message in line.got("b")) < 0.05


def test_a_reload_moves_a_service_to_another_path(end):
    line = Line(end, ServiceConfig("logs", paths=("wifi",)), paths=REDUNDANT)
    count = line.stream(1, "logs")
    line.reload(ServiceConfig("logs", paths=("lte",)))
    line.stream(1, "logs")
    assert [message.path for message in line.got("logs")] == ["wifi"] * count + ["lte"] * count


def test_a_reload_also_moves_what_is_waiting(end):
    line = Line(end, ServiceConfig("logs", paths=("wifi",), lifetime_ms=5000), paths=REDUNDANT)
    line.link("wifi").cut()
    count = line.stream(1, "logs")
    assert line.got("logs") == []
    line.reload(ServiceConfig("logs", paths=("lte",), lifetime_ms=5000))
    line.advance(0.5)
    assert [message.path for message in line.got("logs")] == ["lte"] * count


def test_a_waysides_rule_for_a_path_that_this_train_lacks_sends_it_nothing():
    line = Line("wayside", ServiceConfig("films", paths=("depot",)))
    count = line.stream(0.5, "films", "polls")
    line.advance(1.5)
    assert (len(line.got("polls")), line.expired()) == (count, ["films"] * count)


def test_only_the_services_that_ask_for_it_are_duplicated_until_a_reload(end):
    line = Line(end, ServiceConfig("logs", duplicate=False), paths=REDUNDANT)

    def copies_on_lte(service):
        before = line.channel("lte").bytes
        count = line.stream(1, service, size=1000)
        return round((line.channel("lte").bytes - before) / 1000 / count)

    assert (copies_on_lte("logs"), copies_on_lte("polls")) == (0, 1)
    line.reload(ServiceConfig("polls", duplicate=False))
    assert (copies_on_lte("logs"), copies_on_lte("polls")) == (1, 0)


@pytest.mark.parametrize("use", ["join-on-failure", "complete-redundancy"])
def test_a_single_copy_is_not_lost_in_a_switchover(end, use):
    line = Line(end, ServiceConfig("logs", duplicate=False), paths=with_backup(use))
    count = line.stream(1, "logs")
    line.link("wifi").cut()
    count += line.stream(2, "logs")
    assert len(line.got("logs")) == count


def test_a_lost_message_is_resent_unless_its_service_says_not_to(end):
    line = Line(end, ServiceConfig("cctv", resend=False), paths=WIFI_ONLY)
    line.lose("cctv")
    line.lose("logs")
    line.advance(2)
    assert (len(line.got("cctv")), len(line.got("logs")), line.expired()) == (0, 1, ["cctv"])
    line.reload()
    line.lose("cctv")
    line.advance(2)
    assert len(line.got("cctv")) == 1


def test_a_switchover_rescues_nothing_of_a_service_without_resends(end):
    line = Line(end, ServiceConfig("cctv", resend=False))
    line.link("wifi").cut()
    line.stream(0.1, "cctv", "logs")
    line.advance(1.5)
    assert (len(line.got("cctv")), len(line.got("logs"))) == (0, 2)
    line.stream(0.1, "cctv")
    assert len(line.got("cctv")) == 2


def test_order_holds_within_its_service_alone_until_a_reload(end):
    line = Line(end, ServiceConfig("logs", in_order=True), paths=WIFI_ONLY)

    def arrivals():
        """The first of four messages is lost once."""
        line.receiver.messages.clear()
        line.lose("logs")
        line.stream(0.001, "logs", "polls", "logs", interval_s=0.001)
        line.advance(1)
        numbers = [int.from_bytes(message.payload) for message in line.receiver.messages]
        return [number - min(numbers) for number in numbers]

    assert arrivals() == [2, 0, 1, 3]
    line.reload()
    assert arrivals()[-1] == 0


def test_order_holds_through_losses_and_a_switchover(end):
    line = Line(end, ServiceConfig("logs", in_order=True, lifetime_ms=5000), loss=0.1, reorder=0.2)
    count = line.stream(1, "logs")
    line.link("wifi").cut()
    count += line.stream(2, "logs")
    line.advance(2)
    numbers = [int.from_bytes(message.payload) for message in line.got("logs")]
    assert numbers == list(range(1, count + 1))


def test_order_holds_when_a_reload_changes_a_service_that_has_a_backlog(end):
    logs = ServiceConfig("logs", in_order=True, lifetime_ms=9000, rate_kbps=80)
    line = Line(end, logs)
    line.stream(0.1, "logs", size=1000, interval_s=0.01)
    line.reload(replace(logs, rate_kbps=160))
    line.stream(0.1, "logs", size=1000, interval_s=0.01)
    line.advance(3)
    assert [int.from_bytes(message.payload) for message in line.got("logs")] == list(range(1, 21))


def test_a_cap_holds_its_service_alone_through_a_switchover_and_follows_a_reload(end):
    line = Line(end, ServiceConfig("cctv", rate_kbps=100))
    assert line.kbps(2, "cctv", "logs") == pytest.approx([100, 400], rel=0.1)
    line.link("wifi").cut()
    assert line.kbps(2, "cctv", "logs") == pytest.approx([100, 400], rel=0.1)
    line.reload(ServiceConfig("cctv", rate_kbps=200))
    assert line.kbps(2, "cctv") == pytest.approx([200], rel=0.1)


def test_copies_do_not_count_against_the_cap(end):
    line = Line(end, ServiceConfig("cctv", rate_kbps=100), paths=REDUNDANT)
    assert line.kbps(2, "cctv") == pytest.approx([100], rel=0.1)


def test_a_waysides_cap_is_for_each_train():
    sim = Simulator()
    wayside = sim.add_wayside(services=[{"name": "films", "rate_kbps": 80}])
    trains = [sim.add_train(f"train-{number}") for number in (1, 2)]
    sim.advance(1)
    for _ in range(100):
        for train in trains:
            wayside.send(train.name, bytes(1000), service="films")
        sim.advance(0.05)
    assert [len(train.messages) for train in trains] == pytest.approx([50, 50], rel=0.1)


def test_the_clients_of_a_forward_share_its_rules_its_cap_and_its_statistics(end):
    forward = ForwardConfig("cctv", target=Address("127.0.0.1", 6000))
    cctv = ServiceConfig("cctv", paths=("lte",), rate_kbps=100)
    line = Line(end, cctv, paths=REDUNDANT, forwards=(forward,))
    clients = "cctv", "cctv.0123456789ab", "cctv.ba9876543210"
    assert sum(line.kbps(2, *clients)) == pytest.approx(100, rel=0.1)
    assert {message.path for message in line.receiver.messages} == {"lte"}
    assert {name for name, each in line.sender.statistics().services.items() if each.sent} == {
        "cctv"
    }
