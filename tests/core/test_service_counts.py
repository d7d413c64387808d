"""Under which name a service's messages get their settings and are counted."""

from overlay.core.events import ServiceStatistics
from overlay.core.services import Services
from overlay.core.settings import SERVICES_MAX, Priority, ServiceSettings, Settings
from overlay.util import lanes

CLIENT = "0123456789ab"
VIDEO = ServiceSettings("video", Priority.BULK, lifetime_ms=400, resend=False)
SSH = ServiceSettings("ssh")


def test_a_client_of_a_forward_belongs_to_it_unless_it_has_settings_of_its_own():
    own = ServiceSettings(f"video.{'f' * 12}")
    services = Services(Settings(services=(VIDEO, own), forwards=("video",)))
    names = [f"video.{CLIENT}", own.name, f"other.{CLIENT}", "video.12"]
    assert [services.family(name) for name in names] == ["video", *names[1:]]
    assert [services.lifetime_ms(name) for name in names] == [400, 1000, 1000, 1000]


def test_lanes_share_their_services_settings_and_figures_and_busy_ones_keep_their_order():
    services = Services(Settings(services=(VIDEO, SSH), tun=True))
    names = [*lanes.lanes_of("video"), *lanes.lanes_of("ssh"), lanes.BUSY_NORMAL, lanes.BUSY_BULK]
    assert [services.settings_of(name).in_order for name in names] == [0, 0, 0, 1, 1, 1]
    for name in [*names, lanes.lanes_of("unknown")[0]]:
        services.counts_of(name).on_delivered(1)
    delivered = {name: each.delivered for name, each in services.statistics().items()}
    assert delivered == {"video": 2, "ssh": 2, lanes.COUNTED_AS: 3}
    assert not Services(Settings(services=(SSH,))).is_lane(names[2])


def test_only_so_many_unconfigured_services_have_figures_of_their_own_even_after_a_take_over():
    settings = Settings(services=(VIDEO, SSH), forwards=("web",))
    old, new = Services(settings), Services(settings)
    for name in ["video", "web", "!spool", *map(str, range(SERVICES_MAX - 1))]:
        old.counts_of(name)
    new.restore(old.save())
    for name in ("last", "too-late", "ssh", "also-too-late"):
        new.counts_of(name).on_unread(1)
    unread = {name: each.unread for name, each in new.statistics().items() if each.unread}
    assert unread == {"last": 1, "(other)": 2, "ssh": 1} and "!spool" not in new.statistics()


def test_each_figure_adds_up_and_outlasts_a_take_over():
    old, new = Services(Settings()), Services(Settings())
    counts = old.counts_of("doors")
    for _ in range(2):
        counts.on_sent(10, 500)
        counts.on_acked(4)
        counts.on_expired(1)
        counts.on_delivered(30)
        counts.on_unread(3)
    new.restore(old.save())
    figures = ServiceStatistics(20, 1000, 2, 10, 2, 60, 6)
    assert old.statistics() == new.statistics() == {"doors": figures}
