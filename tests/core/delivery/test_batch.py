import pytest

from overlay.core.delivery.batch import BATCH_US_MAX, Batch
from overlay.core.wire import frames
from tests.support.parts import T0, Parts


def batch_of(service="", room_bytes=10**6):
    return Batch(T0, "wayside", None, service, Parts().outbox.body_bytes, room_bytes)


def fill(batch, size, now=T0):
    while batch.add(now, "wayside", bytes(size), None, batch.service):
        pass
    return [len(bundle) for bundle in batch.bundles]


@pytest.mark.parametrize("service", ["", "doors"])
def test_a_bundle_fills_its_frame_to_within_the_spare_bytes_of_its_header(service):
    parts = Parts()
    room_bytes = 1120 - frames.SEALED_BYTES - frames.PIGGYBACK_BYTES
    sizes = []
    for second in range(740, 760):
        batch = batch_of(service)
        for size in (280, second):
            batch.add(T0, "wayside", bytes(size), None, service)
        if len(batch.bundles) == 1:
            flow = parts.outbox.flows.find(service, 1000)
            (piece,) = parts.outbox.add(T0, flow, batch.bundles, 1000, service, 0, 0)
            sizes.append(piece.record_bytes)
    # The header of a list of two takes one byte of the three that are kept for it.
    assert max(sizes) == room_bytes - 2


def test_only_like_messages_of_the_same_moment_join_a_batch():
    batch = batch_of()
    like = {"now": T0, "peer": "wayside", "payload": b"x", "lifetime_ms": None, "service": ""}
    unlike = {"peer": "other", "lifetime_ms": 5, "service": "s", "payload": bytes(1100)}
    for change in [*unlike.items(), ("now", T0 - 1), ("now", T0 + BATCH_US_MAX + 1)]:
        assert not batch.add(**like | dict([change]))
    assert batch.add(**like) and batch.add(**like | {"now": T0 + BATCH_US_MAX})
    assert batch.bundles == [[b"x", b"x"]]


@pytest.mark.parametrize(("room_bytes", "bundles"), [(0, 1), (2300, 1), (2500, 2), (10**6, 23)])
def test_a_bundle_is_begun_only_if_there_is_room_to_fill_it(room_bytes, bundles):
    assert fill(batch_of(room_bytes=room_bytes), 100) == [10] * bundles


def test_no_bundle_is_begun_in_the_second_half_of_a_batchs_time():
    assert len(fill(batch_of(), 100, T0 + BATCH_US_MAX // 2)) > 1
    assert fill(batch_of(), 100, T0 + BATCH_US_MAX // 2 + 1) == [10]
