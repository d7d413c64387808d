import re
import subprocess
from pathlib import Path
from urllib.parse import quote

import msgspec
from prometheus_client.parser import text_string_to_metric_families

import overlay.blocking
from overlay import ServiceStatistics
from overlay.core import counters
from overlay.observe.monitor import metrics
from overlay.observe.monitor.metrics import render_metrics
from overlay.testing import Simulator
from tests.support.monitor import eventually, free_tcp_port, get_json, status_of
from tests.support.scene import WIFI_ONLY, Scene

ROOT = Path(__file__).parents[3]
DEPLOY = ROOT / "deploy" / "prometheus"


def by_peer(status, name):
    families = text_string_to_metric_families(render_metrics(status).decode())
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return {sample.labels.get("peer"): sample.value for sample in samples}


def test_promtool_accepts_the_metrics_with_every_counter_in_the_source(line, system_tool):
    status = status_of(line.nodes["wayside"])
    status.services["cctv"] = ServiceStatistics()
    status.counters.update(dict.fromkeys([*counters.ALL, "adhoc_handshakes"], 1))
    command = [system_tool("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=render_metrics(status), capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_the_metrics_name_the_trains_in_trouble_and_use_base_units(line):
    status = status_of(line.nodes["wayside"])
    last_path = by_peer(status, "overlay_peer_on_last_path")
    assert last_path == {"train-1": 0, "train-2": 0, "train-3": 1, "train-4": 0}
    assert by_peer(status, "overlay_peer_reachable")["train-4"] == 0
    assert by_peer(status, "overlay_path_alarm") == {"train-2": 1}
    round_trips = by_peer(status, "overlay_path_round_trip_seconds")
    assert round_trips["train-1"] == status.peers["train-1"].paths["wifi"].round_trip_ms / 1000
    assert "train-4" not in round_trips


def test_each_services_figures_reach_the_status_and_the_metrics():
    sim = Simulator()
    wayside, train = sim.add_wayside(), sim.add_train()
    sim.advance(1)
    for service in ("007", "007", *(f"s{number}" for number in range(100))):
        train.send("wayside", b"12345", service=service)
        sim.advance(0.01)
    sim.advance(0.5)

    def by_service(node, name):
        families = text_string_to_metric_families(render_metrics(status_of(node)).decode())
        samples = [sample for family in families for sample in family.samples]
        return {
            s.labels["service"]: s.value for s in samples if s.name == f"overlay_service_{name}"
        }

    assert status_of(train).services["007"] == ServiceStatistics(sent=2, sent_bytes=10)
    for counts in (
        by_service(train, "sent_messages_total"),
        by_service(wayside, "delivered_messages_total"),
    ):
        assert (counts["007"], sum(counts.values())) == (2, 102)
        assert counts["(other)"] > 0 and len(counts) <= 66
    assert by_service(wayside, "delivered_bytes_total")["007"] == 10


def test_a_late_path_shows_as_degraded_on_the_train():
    scene = Scene(WIFI_ONLY).joined().talk(interval_s=0.1)
    assert by_peer(status_of(scene.train), "overlay_path_degraded") == {"wayside": 0}
    for delay_ms in range(50, 650, 50):
        scene.wifi.set(delay_ms=delay_ms)
        scene.advance(0.5)
    scene.advance(2)
    assert "path-late" in [alarm.reason for alarm in scene.train.events(overlay.Alarm)]
    assert by_peer(status_of(scene.train), "overlay_path_degraded") == {"wayside": 1}


def test_past_the_bound_only_the_worst_peers_have_series(line, monkeypatch):
    monkeypatch.setattr(metrics, "PEERS_MAX", 2)
    status = status_of(line.nodes["wayside"])
    assert set(by_peer(status, "overlay_path_up")) == {"train-3", "train-4"}
    assert by_peer(status, "overlay_peers_omitted") == {None: 2}


def test_a_name_stays_a_label(line):
    status, name = status_of(line.nodes["wayside"]), 'a"} 1\nb\\'
    status = msgspec.structs.replace(status, peers={name: status.peers["train-1"]})
    assert by_peer(status, "overlay_peer_reachable") == {name: 1}


def test_the_alert_rules_pass_their_tests(system_tool):
    subprocess.run(
        [system_tool("promtool"), "test", "rules", DEPLOY / "alerts_test.yml"], check=True
    )
    rules, tests = (DEPLOY / "alerts.yml").read_text(), (DEPLOY / "alerts_test.yml").read_text()
    manual = (ROOT / "docs/operate/observe.md").read_text()
    for alert in re.findall(r"alert: (\w+)", rules):
        assert alert in tests
        assert alert in manual


def test_the_alert_rules_use_metrics_that_exist(line):
    status = status_of(line.nodes["wayside"])
    status.counters.update(dict.fromkeys(counters.GAUGES, 1))
    used = set(re.findall(r"\boverlay_(?!gateway_)\w+", (DEPLOY / "alerts.yml").read_text()))
    assert used <= set(re.findall(r"# TYPE (\w+)", render_metrics(status).decode()))


def test_a_real_prometheus_scrapes_a_node_with_the_shipped_files(watched, system_tool, tmp_path):
    (folder, url), address = watched, f"127.0.0.1:{free_tcp_port()}"
    text = (DEPLOY / "prometheus.yml").read_text().replace("15s", "1s")
    text = text.replace("127.0.0.1:9470", url.removeprefix("http://"))
    (tmp_path / "prometheus.yml").write_text(text.replace("alerts.yml", f"{DEPLOY}/alerts.yml"))
    command = [
        system_tool("prometheus"),
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address={address}",
    ]
    query = f"http://{address}/api/v1/query?query=" + quote('overlay_path_up{path="wifi"} == 1')
    with (
        subprocess.Popen(command, stderr=subprocess.DEVNULL) as prometheus,
        overlay.blocking.open_node(folder / "wayside.toml"),
        overlay.blocking.open_node(folder / "train-1.toml"),
    ):
        try:
            (series,) = eventually(lambda: get_json(query)["data"]["result"])
        finally:
            prometheus.kill()
    assert (series["metric"]["job"], series["metric"]["peer"]) == ("railoverlay", "train-1")
