"""The routes about the past, from a real node with a real file."""

import csv
import io
from urllib.error import HTTPError

import pytest

import overlay.blocking
from overlay.observe.control.client import ask, fetch_status
from overlay.observe.monitor.export import csv_rows
from overlay.observe.roster import roster
from overlay.observe.roster.answers import Outage
from tests.support.monitor import eventually, get, get_json


def test_the_routes_the_command_and_the_metrics_agree_after_a_restart(watched, monkeypatch):
    # On a loaded machine the monitor may start so late that a second outage would have begun.
    monkeypatch.setattr(roster, "REJOIN_S", 3600)
    folder, url = watched
    file = folder / "wayside.toml"
    file.write_text(file.read_text() + '\n[roster]\nfile = "wayside.roster"\n')
    with overlay.blocking.open_node(folder / "train-1.toml"), overlay.blocking.open_node(file):
        eventually(lambda: get_json(f"{url}/status")["peers"].get("train-1", {}).get("active_path"))
        ask(file, None, "expect", "007")
    with overlay.blocking.open_node(file):
        peers = eventually(lambda: get_json(f"{url}/status"))["peers"]
        assert {name: peer["health"] for name, peer in peers.items()} == {
            "007": "lost",
            "train-1": "lost",
        }
        lost = fetch_status(file, None).peers["train-1"]
        assert lost.last_heard_unix_s == peers["train-1"]["last_heard_unix_s"] > 0
        assert b'overlay_peer_lost{node="wayside",peer="train-1"} 1' in get(f"{url}/metrics")

        page = get_json(f"{url}/timeline?peer=train-1&kind=started,joined&limit=2")
        earlier = get_json(f"{url}/timeline?kind=started,joined&before={page['next']}")
        entries = [(e["kind"], e.get("reason")) for e in page["entries"] + earlier["entries"]]
        assert entries == [("started", "after-stop"), ("joined", None), ("started", "first")]
        assert earlier["next"] is None

        (outage,) = get_json(f"{url}/outages?peer=train-1")["outages"]
        assert (outage["cause"], outage["end_unix_s"]) == ("node-down", None)
        (row,) = csv.DictReader(io.StringIO(get(f"{url}/outages.csv?peer=train-1").decode()))
        assert (row["peer"], row["cause"], row["end_utc"]) == ("train-1", "node-down", "")
        assert b"\n'007," in get(f"{url}/outages.csv")
        day = get_json(f"{url}/availability?peer=train-1")["day"]
        assert day["share"] < day["radio_share"] == 1
        chart = get_json(f"{url}/history?peer=train-1&span_s=3600")
        assert (chart["window_s"], len(chart["restarts"]), len(chart["outages"])) == (3600, 3, 1)

        for bad in ("timeline?kind=x", "outages?limit=501", "history?span_s=-1", "availability"):
            with pytest.raises(HTTPError, match="400") as caught:
                get(f"{url}/{bad}")
            caught.value.close()


@pytest.mark.parametrize("name", ["=1+1", "@a", "-2", "007", "1-2", "1e5", "\t=1"])
def test_a_name_stays_text_in_a_spreadsheet(name):
    text = csv_rows([Outage(name, 0, 1, 1, "silence", name, 2, {name: 2})]).decode()
    (row,) = csv.reader(io.StringIO(text))
    assert (row[0], row[5], row[7]) == (f"'{name}", f"'{name}", f"'{name}: 2")


@pytest.mark.parametrize(
    ("name", "cell"),
    [("true", "'true"), ("mar-1", "'mar-1"), ("SEPT2", "'SEPT2"), ("marlow-1", "marlow-1")],
)
def test_only_a_name_that_a_spreadsheet_would_change_is_marked(name, cell):
    assert csv_rows([Outage(name, 0, 1, 1, "silence", None, 0, {})]).startswith(f"{cell},".encode())
