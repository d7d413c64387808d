"""The real server and page in headless Chromium, fed by a simulated wayside."""

import threading
from contextlib import closing, contextmanager
from queue import Queue

import msgspec
import pytest
import trio
from playwright.sync_api import expect, sync_playwright

from overlay.observe.monitor.launch import Listener, Monitor
from overlay.testing import Simulator
from overlay.util.address import Address
from tests.support.monitor import eventually, get, status_of
from tests.support.waiting import PATIENCE_S

expect.set_options(timeout=PATIENCE_S * 1000)


@contextmanager
def serving(node):
    """Gives the URL, and a function that runs another in the monitor's thread."""
    started = Queue()

    async def serve():
        monitor, served = Monitor(listener, node.engine, node.now), node.listener
        node.listener = lambda outputs: (monitor.note_events(outputs.events), served(outputs))
        with trio.CancelScope() as scope:
            started.put((trio.lowlevel.current_trio_token(), scope))
            await monitor.run()

    with closing(Listener(Address("127.0.0.1", 0), print)) as listener:
        listener.port.open_numeric()
        thread = threading.Thread(target=trio.run, args=[serve])
        thread.start()
        token, scope = started.get()
        try:
            url = f"http://127.0.0.1:{listener.socket.getsockname()[1]}/"
            eventually(lambda: get(f"{url}status"))
            yield url, lambda *call: trio.from_thread.run_sync(*call, trio_token=token)
        finally:
            token.run_sync_soon(scope.cancel)
            thread.join()


@pytest.fixture(scope="module")
def browser(system_tool):
    with sync_playwright() as playwright:
        # Chromium's own background traffic finds no host.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=system_tool("chromium"), args=[offline])


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(), []
    page.set_default_timeout(PATIENCE_S * 1000)
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert errors == []


@pytest.fixture(scope="module")
def url():
    sim = Simulator()
    wayside = sim.add_wayside()
    sim.advance(0.1)
    with serving(wayside) as (url, _):
        yield url


def answer_with(page, status):
    body = msgspec.json.encode(status)
    page.route("**/status", lambda route: route.fulfill(body=body))


def test_it_follows_a_line_in_words_and_asks_only_its_own_node(page, line):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    with serving(line.nodes["wayside"]) as (url, call):
        page.goto(url)
        expect(page.locator("#peers .name")).to_have_text([f"train-{n}" for n in (4, 3, 2, 1)])
        words = ["No path", "Last path", "Degraded", "OK"]
        expect(page.locator("#peers .health")).to_contain_text(words)
        expect(page.locator("#peers tr").nth(1).locator(".path")).to_contain_text(
            ["down", "carrying"]
        )
        expect(page.locator("#peers")).to_contain_text("alarm: redundancy-lost")

        call(line.link("train-1", "wifi").cut)
        call(line.advance, 2)
        expect(page.locator("#timeline")).to_contain_text("train-1 ■ switchover wifi → lte")
        expect(page.locator("#peers .name").nth(1)).to_have_text("train-1")
        expect(page.locator("#switchovers rect")).to_have_count(1)
        page.get_by_role("button", name="train-3").click()
        expect(page.locator("#subject")).to_have_text("train-3")
        expect(page.locator("#legend")).to_have_text("lte")
        expect(page.locator("#round-trip .line, #loss .line")).to_have_count(2)

        call(line.advance, 60)
        expect(page.locator("#peers tr").first).to_contain_text("train-4? Lost")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert all(request.startswith(url) for request in asked)


def test_of_1000_trains_the_worst_is_on_top_and_any_can_be_found(page, url, line):
    status = status_of(line.nodes["wayside"])
    peers = {f"train-{n}": status.peers["train-1"] for n in range(1, 1001)}
    peers["train-777"] = status.peers["train-3"]
    answer_with(page, msgspec.structs.replace(status, peers=peers))
    page.goto(url)
    names = page.locator("#peers .name")
    expect(names).to_have_text([f"train-{n}" for n in (777, *range(1, 25))])
    page.get_by_role("button", name="Next").click()
    expect(names.first).to_have_text("train-25")
    page.get_by_label("Find by name").fill("N-1000")
    expect(names).to_have_text(["train-1000"])
    page.get_by_label("Find by name").fill("")
    page.get_by_role("button", name="Last path").click()
    expect(names).to_have_text(["train-777"])


@pytest.mark.parametrize("fault", ["refuses", "hangs"])
def test_it_says_when_its_data_is_stale_and_recovers(page, url, fault):
    page.clock.install()
    page.goto(url)
    expect(page.locator("#freshness")).to_contain_text("Live")
    held = []
    page.route("**/status", held.append if fault == "hangs" else lambda route: route.abort())
    if fault == "hangs":
        eventually(lambda: page.evaluate("0") or held)
        page.clock.fast_forward(6000)
    expect(page.get_by_role("alert")).to_contain_text("Stale data")
    assert page.title().startswith("STALE")
    page.unroute("**/status")
    expect(page.get_by_role("alert")).to_be_hidden()


def test_names_are_shown_as_text(page, url, line):
    status, name = status_of(line.nodes["wayside"]), "<img src=x onerror=alert(1)>"
    peer = status.peers["train-3"]
    peer = msgspec.structs.replace(peer, paths={name: peer.paths["lte"]})
    answer_with(page, msgspec.structs.replace(status, node=name, peers={name: peer}))
    event = {"unix_s": 1, "kind": "alarm", "peer": name, "reason": name, "path": name}
    history = {"now_unix_s": 1, "paths": {name: [[1, 1, 0]]}, "switchovers": [], "events": [event]}
    page.route("**/history*", lambda route: route.fulfill(json=history))
    page.goto(url)
    page.get_by_role("button", name=name).click()
    for place in "h1", ".path b", "#subject", "#legend", "#timeline b":
        expect(page.locator(place)).to_have_text(name)
    assert page.locator("img").count() == 0
