"""A VOBC and a server of 0.1.0, each with today's other half."""

import importlib
import sys

import pytest

import overlay
from overlay.polling import Border, VobcState
from tests.polling import railway as scene
from tests.release import live
from vobc_app import train


@pytest.fixture
def released(tmp_path, monkeypatch, unavailable):
    """The release's `overlay.polling`, imported beside today's."""
    try:
        code = live.install("0.1.0", "cb29b97", tmp_path)
    except live.HistoryMissingError as error:
        unavailable(str(error))
    with monkeypatch.context() as patch:
        patch.setattr(overlay, "__path__", [str(code / "overlay")])
        patch.setattr(overlay, "polling", overlay.polling)
        for name in [name for name in sys.modules if name.startswith("overlay.polling")]:
            patch.delitem(sys.modules, name)
        return importlib.import_module("overlay.polling")


@pytest.mark.parametrize("half", ["Server", "Vobc"])
def test_trains_run_and_keep_apart_through_a_restart(released, monkeypatch, half):
    assert getattr(released, half) is not getattr(scene, half)
    monkeypatch.setattr(scene, half, getattr(released, half))
    if half == "Vobc":
        monkeypatch.setattr(train, "VobcState", released.VobcState)
    railway = scene.Railway({"a": 1000.0, "b": 500.0, "c": 0.0})
    railway.run(10)
    railway.silence("b")
    railway.restart_server()
    railway.run(10)
    railway.cut.clear()
    railway.run(10)
    assert {vobc.state for vobc in railway.vobcs.values()} == {VobcState.RUNNING}
    assert all(each.speed_mps > 0 for each in railway.trains.values())


def test_a_released_vobc_runs_up_to_the_border_and_no_further(released, monkeypatch):
    monkeypatch.setattr(scene, "Vobc", released.Vobc)
    monkeypatch.setattr(train, "VobcState", released.VobcState)
    railway = scene.Railway({"a": 0.0})
    railway.server = scene.Server(0, next=Border("zone-2", 300))
    railway.silence("zone-2")
    railway.run(60)
    assert railway.trains["a"].position_m == railway.vobcs["a"].authority.end_m == 300
    assert railway.vobcs["a"].counters["missed_polls"] == 0
