"""The overlay carries the lists of revocations."""

from dataclasses import replace
from functools import cache

import pytest

from overlay import PeerLeft, Switchover
from overlay.core.crypto.identity import IdentityError, Role
from overlay.core.revocation import fetcher, reader
from overlay.core.services import REVOCATIONS_SERVICE
from overlay.core.wire import revocations, structs
from overlay.core.wire.revocations import PART_BYTES, Listing, Part, Summary, list_id
from overlay.testing.fleet import Fleet
from overlay.testing.simulator import Simulator
from tests.support.inside import table_of
from tests.support.scene import WIFI_ONLY, Scene, give, renewal, update


@cache
def listing(count, first=1 << 150):
    return Fleet(1).issuer.revoke(dict.fromkeys(range(first, first + count), 0), now_s=0)


def holds(node, signed):
    return node.engine.identity.revoked >= signed.serials


def say(node, message):
    payload = structs.encode(message)
    table_of(node).send_internal(node.now(), "wayside", REVOCATIONS_SERVICE, payload, 1000)
    node.flush(node.now())


def test_the_longest_list_reaches_a_train_and_then_costs_nothing():
    scene, signed = Scene().joined(), listing(38_000)

    def bytes_in(seconds):
        before = scene.wifi.bytes
        scene.advance(seconds)
        return scene.wifi.bytes - before

    idle = bytes_in(60)
    give(scene.wayside, signed)
    assert len(signed.der) > 1_400_000 and bytes_in(10) < 1.2 * len(signed.der)
    assert scene.train.engine.identity.revocations == (signed,) and holds(scene.train, signed)
    assert bytes_in(60) == pytest.approx(idle, rel=0.01)
    scene.train.restart()
    assert bytes_in(60) < idle + 5000
    assert scene.lte.bytes == 0 and scene.train.messages == []


def test_a_list_on_a_thin_link_delays_no_poll_and_wakes_no_backup():
    scene, signed = Scene(), listing(5000)
    scene.wifi.set(bandwidth_kbps=128)
    scene.joined().talk(interval_s=0.25)
    give(scene.wayside, signed)
    scene.advance(30)
    scene.hush()
    assert holds(scene.train, signed) and scene.up.whole and scene.down.whole
    # A poll may find a frame or two on the link, of 70 ms each.
    assert max(at - scene.down.sent[number] for at, number, _ in scene.down.arrivals) < 0.25
    assert scene.lte.bytes == 0 and scene.train.events(Switchover) == []


@pytest.mark.parametrize("fault", ["switchover", "outage", "restart"])
def test_a_transfer_goes_on_where_it_stopped(fault):
    scene, signed = Scene(None if fault == "switchover" else WIFI_ONLY), listing(10_000)
    scene.wifi.set(bandwidth_kbps=1000)
    give(scene.joined().wayside, signed)
    scene.advance(2.5)
    assert scene.wifi.bytes > len(signed.der) / 2 and not holds(scene.train, signed)
    scene.wifi.cut()
    if fault == "restart":
        scene.wayside.restart()
    scene.advance(70 if fault == "outage" else 5)
    scene.wifi.restore()
    before = scene.wifi.bytes
    scene.advance(8)
    assert holds(scene.train, signed)
    assert scene.wifi.bytes - before + (scene.lte.bytes if scene.lte else 0) < len(signed.der) / 2


def test_a_backup_with_a_budget_carries_no_long_list():
    scene, signed = Scene(path_keys={"lte": {"budget_mb": 1}}).joined(), listing(5000)
    scene.wifi.cut()
    scene.advance(1)
    give(scene.wayside, listing(3))
    scene.advance(1)
    give(scene.wayside, signed)
    scene.advance(5)
    assert scene.train.engine.identity.revoked == listing(3).serials
    scene.wifi.restore()
    scene.advance(15)
    assert holds(scene.train, signed)


def test_a_long_list_passes_a_redundant_path_with_a_budget():
    sim = Simulator(1)
    config = sim.fleet.train("a", {"wifi": "primary", "lte": "complete-redundancy"})
    wayside = sim.add_wayside()
    train = sim.add(replace(config, paths=(config.paths[0], replace(config.paths[1], budget_mb=1))))
    sim.advance(2)
    before, signed = sim.link("a", "lte").bytes, listing(5000)
    give(wayside, signed)
    sim.advance(5)
    assert holds(train, signed)
    assert sim.link("a", "lte").bytes - before < 12_000


def test_a_train_takes_a_list_to_another_wayside():
    sim = Simulator(1)
    first, second = sim.add_wayside(), sim.add_wayside("zone-2")
    config = sim.fleet.train("train-1", {"wifi": "primary", "lte": "primary"})
    paths = config.paths[0], sim.fleet.train("train-1", {"lte": "primary"}, peer="zone-2").paths[0]
    identity = sim.fleet.identity("train-1", Role.TRAIN, ["wayside", "zone-2"])
    sim.add(replace(config, identity=identity, paths=paths))
    give(first, listing(500))
    sim.advance(2)
    assert holds(second, listing(500))


def test_lists_that_differ_add_up_and_an_older_one_is_not_fetched():
    scene = Scene()
    other = scene.sim.add_train("train-2")
    give(scene.wayside, listing(500))
    give(scene.train, listing(400))
    give(other, listing(3, first=1000))
    scene.advance(3)
    for node in scene.sim.nodes.values():
        assert set(node.engine.identity.revocations) == {listing(500), listing(3, first=1000)}
    assert scene.wayside.totals()["revocation_lists_fetched"] == 1


def test_a_wayside_holds_one_part_for_each_train():
    sim, signed = Simulator(1), listing(2000)
    wayside = sim.add_wayside()
    trains = [sim.add_train(f"train-{number}") for number in range(20)]
    give(wayside, signed)
    most = 0
    for _ in range(300):
        sim.advance(0.01)
        most = max([most, *(peer.held_bytes for peer in table_of(wayside).views.values())])
    assert 0 < most < 1.5 * PART_BYTES and all(holds(train, signed) for train in trains)


@pytest.mark.parametrize("stalls", [False, True])
def test_a_member_that_sends_junk_under_a_true_lists_id_does_not_keep_it_out(stalls):
    scene, signed = Scene().joined(), listing(500)
    honest, key = scene.sim.add_train("train-2"), list_id(signed.der)
    say(scene.train, Summary(9, [Listing(key, signed.authority_key, 500, len(signed.der))]))
    scene.advance(0.2)
    give(honest, signed)
    for offset in range(0, 1 if stalls else len(signed.der), PART_BYTES):
        say(scene.train, Part(key, offset, bytes(min(PART_BYTES, len(signed.der) - offset))))
        scene.advance(0.2)
    scene.advance(fetcher.PATIENCE_US / 1e6 + 3 if stalls else 2)
    assert holds(scene.wayside, signed)
    assert scene.wayside.totals()["revocation_lists_refused"] == 1


def test_endless_parts_are_dropped():
    scene = Scene().joined()
    key, size = bytes(16), revocations.LIST_BYTES_MAX
    say(scene.train, Summary(9, [Listing(key, listing(1).authority_key, 9, size)]))
    scene.advance(0.2)
    for offset in [*range(0, size, PART_BYTES)] + 20 * [0]:
        say(scene.train, Part(key, offset, bytes(min(PART_BYTES, size - offset))))
        scene.advance(0.03)
    counters = scene.wayside.totals()
    assert counters["revocation_lists_refused"] == 1 and counters["revocation_parts_unasked"] > 10
    assert ("parts of lists", 0) in [bound[:2] for bound in scene.wayside.engine.inspect.bounds()]


@pytest.mark.parametrize("new_key", [False, True])
def test_revoking_the_certificate_that_a_wayside_has_just_replaced_loses_no_poll(new_key):
    scene = Scene().joined().talk(interval_s=0.25)
    old = scene.wayside.config.identity
    signed = scene.sim.fleet.issuer.revoke({old.member.serial: 0}, now_s=0)
    renewed = renewal(scene, scene.wayside, b"k" * 32 if new_key else old.private_key)
    update(scene.wayside, revocations=(signed,), **renewed)
    scene.advance(12)
    scene.hush()
    assert holds(scene.train, signed) and scene.train.events(PeerLeft) == []
    assert scene.down.whole and scene.down.gap_s < 0.251


def test_a_train_leaves_a_wayside_that_has_no_good_certificate():
    scene = Scene().joined()
    serial = scene.wayside.config.identity.member.serial
    give(scene.wayside, scene.sim.fleet.issuer.revoke({serial: 0}, now_s=0))
    scene.advance(12)
    assert scene.train.events(PeerLeft) == [PeerLeft("wayside", "revoked")]


@pytest.mark.parametrize("count", [0, 1, 2500])
def test_a_list_is_read_in_portions_as_the_library_reads_it(count):
    signed = listing(count, first=100)
    reading = reader.ListReader(Fleet(1).issuer.authority, signed.der)
    for _ in range(count // reader.SERIALS_AT_ONCE):
        assert reading.read_some() is None
    assert reading.read_some().serials == signed.serials


def test_a_certificate_does_not_pass_for_a_list():
    fleet = Fleet(1)
    with pytest.raises(IdentityError, match="not a revocation list"):
        reader.ListReader(fleet.issuer.authority, fleet.identity("a", Role.TRAIN).member.der)
