from overlay.core.delivery.flow import lifetime_class
from overlay.core.delivery.flows import FLOWS_KEPT, FLOWS_MAX
from overlay.core.settings import OTHER_SERVICES, Priority, ServiceSettings, Settings
from overlay.core.wire import structs
from tests.support.parts import Parts


def test_lifetimes_share_a_flow_only_within_an_eighth():
    assert [lifetime_class(ms) for ms in range(1, 16)] == list(range(1, 16))
    assert {lifetime_class(ms) for ms in range(1024, 1152)} == {1024}
    assert lifetime_class(1152) == 1152
    find = Parts().outbox.flows.find
    assert find("", 1024) is find("", 1100) is not find("", 1200)
    assert find("a", 1024) is not find("b", 1024)


def test_a_service_in_order_has_one_flow_for_all_lifetimes():
    find = Parts(services=(ServiceSettings("log", in_order=True),)).outbox.flows.find
    assert find("log", 10) is find("log", 9000)
    assert find("log", 10).fifo and not find("other", 10).fifo


def test_when_all_is_in_order_only_configured_and_internal_services_stay_apart():
    parts = Parts(structs.FEATURE_IN_ORDER, services=(ServiceSettings("log"),))
    find = parts.outbox.flows.find
    assert find("a", 10) is find("b", 9000) is not find("log", 10)
    assert find("log", 10).fifo and not find("!spool", 10).fifo
    parts.outbox.restart(0)
    assert not find("a", 10).fifo


def test_empty_flows_are_retired_once_there_are_many():
    parts = Parts()
    flows = parts.outbox.flows
    busy = parts.queue(service="busy")[0].flow
    idle = [flows.find(f"s{n}", 1000) for n in range(FLOWS_KEPT - 1)]
    assert not any(flow.retired for flow in idle)
    newest = flows.find("newest", 1000)
    assert all(flow.retired for flow in idle) and list(flows.all.values()) == [busy, newest]
    assert not flows.find("s0", 1000).retired


def test_past_the_limit_further_services_share_a_flow_unless_they_are_configured():
    services = ServiceSettings("video"), ServiceSettings("log", in_order=True)
    parts = Parts(services=services)
    flows = [parts.queue(service=f"s{n}")[0].flow for n in range(FLOWS_MAX + 2)]
    assert len(set(flows)) == FLOWS_MAX + 1 and flows[-1].family == OTHER_SERVICES
    video = parts.queue(service="video", lifetime_ms=10)[0].flow
    assert video.family == "video" and parts.outbox.flows.find("video", 9000) is video
    assert parts.outbox.flows.find("log", 10).fifo


def test_the_flows_of_a_service_share_its_cap_and_follow_a_reload():
    parts = Parts(services=(ServiceSettings("video", rate_kbps=800),))
    flows = parts.outbox.flows
    short, long = flows.find("video", 100), flows.find("video", 1000)
    assert short.cap is long.cap is not None and short.cap_bytes_per_s() == 100_000
    parts.env.set_settings(Settings(services=(ServiceSettings("video", Priority.CONTROL),)))
    flows.reconfigure()
    assert (short.cap, short.level, short.cap_bytes_per_s()) == (None, 0, 0)
