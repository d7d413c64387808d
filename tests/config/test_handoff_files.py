import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay import ConfigError, load_config
from overlay.cli.main import main
from tests.support.fleets import free_ports

CONFIGS = Path(__file__).parents[2] / "configs"
POLICY = {
    "format": "railoverlay-policy",
    "version": 1,
    "epoch_ms": 50,
    "levels_db": [15],
    "actions": {
        "first": [["1", "B"], ["1", "1"]],
        "second": [["2", "2"], ["B", "2"]],
        "both": [["1", "2"], ["1", "1"]],
    },
}


@pytest.fixture
def train(fleet):
    file = Path(shutil.copy(CONFIGS / "handoff.toml", fleet))
    file.write_text(file.read_text().replace("# table", "table"))
    (fleet / "policy.json").write_text(json.dumps(POLICY))
    return file


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_table_is_found_beside_the_file(train, encoding):
    train.with_name("policy.json").write_text(
        json.dumps(POLICY, indent=1), encoding, newline="\r\n"
    )
    table = load_config(train).handoff.table
    assert (table.levels_db, table.actions["2"][1][0]) == ((15,), "B")


def test_check_says_what_handoff_holds(train):
    def check(*flags):
        return CliRunner().invoke(main, ["check", str(train), *flags]).stdout

    assert "radio-b take turns by a table, every 50 ms, with levels at 15 dB" in check()
    summary = json.loads(check("--json"))["handoff"]
    assert summary["paths"] == ["radio-a", "radio-b"]
    assert summary["table"] == {"epoch_ms": 50, "levels_db": [15]}
    shutil.copy(CONFIGS / "handoff.toml", train)
    assert "take turns under 20 dB, with 5 dB of hysteresis; noise is -95 dBm" in check()


def test_a_table_is_read_with_no_numpy(train):
    code = "import sys, overlay; overlay.load_config(sys.argv[1]); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, train], text=True) == "False\n"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2, "actions": 7}, "version is 2, but this release reads version 1"),
        ({"format": "other"}, "no policy table"),
        ({"epoch_ms": 0}, "epoch_ms"),
        ({"levels_db": [20, 15]}, "must rise"),
        ({"levels_db": [15, 20]}, "actions.first must have 3 rows of 3"),
        ({"actions": POLICY["actions"] | {"first": [["1", "2"], ["1", "1"]]}}, 'first has "2"'),
        ({"actions": POLICY["actions"] | {"both": [["1", ""], ["1", "1"]]}}, 'both has ""'),
    ],
)
def test_a_bad_table_is_refused(train, change, words):
    train.with_name("policy.json").write_text(json.dumps(POLICY | change))
    with pytest.raises(ConfigError, match=rf"table in \[handoff\] names .*policy.json: .*{words}"):
        load_config(train)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"radio-b"]', '"radio-c"]', "no \\[\\[path\\]\\] has that name. Did you mean"),
        ('"radio-b"]', '"radio-a"]', "must name the two"),
        ('paths = ["radio-a", "radio-b"]', "", "must name the two"),
        ('"primary"', '"complete-redundancy"', "never left"),
        ("threshold_db = 20", "threshold_db = -70", "subtract noise_dbm"),
        ("hysteresis_db = 5", "hysteresis_db = nan", "Use 0 to 50"),
        ("policy.json", "missing.json", "missing.json: no such file"),
    ],
)
def test_a_bad_setting_is_refused(train, old, new, words):
    train.write_text(train.read_text().replace(old, new))
    with pytest.raises(ConfigError, match=words):
        load_config(train)


async def test_a_real_node_hands_off_by_a_table_that_a_reload_brought(fleet, train):
    wifi, lte = free_ports("127.0.0.1")
    wayside = Path(shutil.copy(CONFIGS / "wayside.toml", fleet))
    for file in (train, wayside):
        text = file.read_text().replace(":47001", f":{wifi}").replace(":47002", f":{lte}")
        file.write_text(text.replace('use = "', 'misses = 100\nuse = "'))
    with_table = train.read_text()
    train.write_text(with_table.replace("table =", "# table =").replace("_db = 20", "_db = 0"))
    with trio.fail_after(60):
        async with overlay.open_node(wayside), overlay.open_node(train) as node:
            await node.wait_for_peer("wayside")
            train.write_text(with_table)
            await node.reload()
            while not node.statistics().counters["handoffs"]:
                node.report_signal("radio-a", snr_db=10)
                node.report_signal("radio-b", rss_dbm=-60)
                await trio.sleep(0.02)
            assert node.statistics().peers["wayside"].active_path == "radio-b"
