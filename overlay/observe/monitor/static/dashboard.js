// Names come from the network, so they enter the page only as text nodes.
import { clock, drawLines, drawSwitchovers, swatch } from "./charts.js";

const PAGE_PEERS = 25, FEW_PEERS = 8;
const STALE_MS = 5000, ANSWER_MS_MAX = 8000;
const SPAN_S_MIN = 20, DAY_S = 86400, EXPIRY_WARNING_DAYS = 30;
// Worst first.
const HEALTHS = new Map([
  ["down", ["✕ No path", "bad"]],
  ["lost", ["? Lost", "bad"]],
  ["last-path", ["▲ Last path", "warn"]],
  ["degraded", ["◆ Degraded", "warn"]],
  ["ok", ["✓ OK", "good"]],
  ["not-attached", ["– Not attached", "dim"]],
]);
const RANKS = [...HEALTHS.keys()];
const STATES = { up: ["○ up", ""], down: ["✕ down", "bad"], joining: ["… joining", "warn"], idle: ["– idle", "dim"] };
const byName = new Intl.Collator("en", { numeric: true }).compare;

const $ = (id) => document.getElementById(id);
const view = { health: "", page: 0, peer: "" };
const styles = new Map(); // a path keeps its line style from one chart to the next
let status, history, peers = [];
let heardMs = performance.now(), failed = false, pressing = false;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function button(key, className, pressed, action, ...children) {
  const node = element("button", className, ...children);
  node.dataset.key = key;
  node.setAttribute("aria-pressed", pressed);
  node.onclick = action;
  return node;
}

function duration(seconds) {
  const [size, unit] = [[DAY_S, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function expiry({ certificate_expires_unix_s: endS }) {
  const leftS = endS - status.taken_unix_s;
  if (leftS > EXPIRY_WARNING_DAYS * DAY_S) return "";
  return leftS > 0 ? `certificate ends in ${duration(leftS)}` : "certificate has ended";
}

function pathLine(peer, name, path) {
  const up = path.state === "up", roundTripMs = path.round_trip_ms;
  let [word, tone] = up && path.carrying ? ["● carrying", "good"] : STATES[path.state];
  // A cold backup that failed when it was last used, and has not been needed since.
  if (path.state === "down" && peer.health === "ok") [word, tone] = ["was down", "dim"];
  const line = element("div", "path",
    element("b", "", name),
    element("span", tone, word),
    element("span", "dim", path.use),
    element("span", "figure", up && roundTripMs !== null ? `${roundTripMs.toFixed(+(roundTripMs < 10))} ms` : ""),
    element("span", "figure", up ? `${(100 * path.loss).toFixed(1)}%` : ""));
  const flags = [path.alarm && `alarm: ${path.alarm}`, !path.in_service && "out of service", path.degraded && "degraded"];
  for (const flag of flags.filter(Boolean)) line.append(element("span", "flag warn", `! ${flag}`));
  return line;
}

function row([name, peer]) {
  const [word, tone] = HEALTHS.get(peer.health), last = peer.last_switchover;
  const selected = name === view.peer;
  const paths = element("td", "", ...Object.entries(peer.paths).map((entry) => pathLine(peer, ...entry)));
  if (expiry(peer)) paths.append(element("div", "warn", `! ${expiry(peer)}`));
  return element("tr", `${peer.health === "degraded" ? "" : tone} ${selected ? "selected" : ""}`,
    element("td", "", button(`peer ${name}`, "name", selected, () => select(selected ? "" : name), name)),
    element("td", `health ${tone}`, word),
    paths,
    element("td", "", ...(last ? [`${last.old_path} → ${last.new_path}`, element("div", "dim", `${duration(last.ago_s)} ago`)] : [])));
}

function tile(health, word, tone, count) {
  const choose = () => show({ health: view.health === health ? "" : health, page: 0 });
  return button(`health ${health}`, count ? tone : "dim", view.health === health, choose, element("b", "", count), word);
}

function drawFleet() {
  if (!status) return;
  const focused = document.activeElement?.dataset.key;
  const count = (health) => peers.filter(([, peer]) => peer.health === health).length;
  const noun = status.role === "wayside" ? "Trains" : "Peers";
  $("node").textContent = status.node;
  $("role").textContent = status.role === status.node ? "railoverlay" : `${status.role}, railoverlay`;
  $("fleet-title").textContent = `${noun}, worst first`;
  document.querySelector("main").classList.toggle("few", peers.length <= FEW_PEERS);
  const notices = status.out_of_service.map((name) => `${name} is out of service`);
  if (expiry(status)) notices.push(`This node's ${expiry(status)}`);
  $("notices").replaceChildren(...notices.map((text) => element("li", "", `! ${text}`)));
  $("tiles").replaceChildren(
    tile("", noun, "", peers.length),
    ...[...HEALTHS].filter(([health]) => health !== "not-attached" || count(health) || view.health === health)
      .map(([health, [word, tone]]) => tile(health, word, tone, count(health))));

  const sought = $("search").value.trim().toLowerCase();
  const found = peers.filter(([name, peer]) => name.toLowerCase().includes(sought) && [peer.health, ""].includes(view.health));
  view.page = Math.max(0, Math.min(view.page, Math.ceil(found.length / PAGE_PEERS) - 1));
  const first = view.page * PAGE_PEERS, shown = found.slice(first, first + PAGE_PEERS);
  $("peers").replaceChildren(...shown.map(row));
  const none = peers.length ? "None matches." : "None has joined yet.";
  $("range").textContent = shown.length ? `${first + 1} to ${first + shown.length} of ${found.length}. Choose a name for its history.` : none;
  $("pager").hidden = found.length <= PAGE_PEERS;
  $("previous").disabled = first === 0;
  $("next").disabled = first + shown.length >= found.length;
  if (focused) [...document.querySelectorAll("button")].find((node) => node.dataset.key === focused)?.focus({ preventScroll: true });
}

function describe({ kind, reason, path, old_path: oldPath }) {
  if (kind === "path-down") return [`✕ ${path} down (${reason})`, "bad"];
  if (kind === "alarm") return [`! alarm: ${reason}${path ? ` on ${path}` : ""}`, "bad"];
  if (kind === "left") return [`– left (${reason})`, reason === "timeout" ? "bad" : "dim"];
  if (reason === "failback") return [`□ failback ${oldPath} → ${path}`, ""];
  return [`■ switchover ${oldPath} → ${path} (${reason})`, "warn"];
}

function drawHistory() {
  if (!history) return;
  const { peer, now_unix_s: nowS } = history, paths = Object.entries(history.paths);
  $("subject").textContent = peer || (status.role === "wayside" ? "Whole fleet" : "All peers");
  $("whole").hidden = !peer;
  $("round-trip-title").textContent = peer ? "Round trip" : "Round trip, median";
  $("loss-title").textContent = peer ? "Loss" : "Loss, mean";
  for (const [name] of paths) if (!styles.has(name)) styles.set(name, styles.size);
  $("legend").replaceChildren(...paths.flatMap(([name]) => [swatch(styles.get(name)), name]));
  const starts = [...paths.map(([, samples]) => samples[0][0]), ...history.switchovers.map(([atS]) => atS)];
  const span = [Math.min(nowS - SPAN_S_MIN, ...starts), nowS], gapS = 2.5 * history.interval_s;
  const lines = (pick) => paths.map(([name, samples]) => [styles.get(name), samples.map(pick)]);
  drawLines($("round-trip"), span, lines(([atS, ms]) => [atS, ms]), { least: 2, unit: " ms", gapS });
  drawLines($("loss"), span, lines(([atS, , loss]) => [atS, 100 * loss]), { least: 2, unit: "%", gapS });
  drawSwitchovers($("switchovers"), span, history.switchovers);

  const today = new Date(nowS * 1000).toDateString();
  const items = history.events.map((event) => {
    const [text, tone] = describe(event), date = new Date(event.unix_s * 1000);
    const day = date.toDateString() === today ? "" : `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
    return element("li", "", element("time", "", day + clock(event.unix_s)),
      element("span", "", element("b", "", event.peer), " ", element("span", tone, text)));
  });
  $("timeline").replaceChildren(...(items.length ? items : [element("li", "dim", "Nothing has happened yet.")]));
  $("omitted").textContent = history.events_omitted ? `and ${history.events_omitted} earlier` : "";
}

// By this browser's own clock, so that a node whose clock is wrong does not look stale.
function drawFreshness() {
  const ageMs = performance.now() - heardMs, stale = failed || ageMs > STALE_MS;
  document.body.classList.toggle("stale", stale);
  $("stale").hidden = !stale;
  const warning = status
    ? `Stale data: the node does not answer. This is how things stood at ${clock(status.taken_unix_s)}.`
    : "No data: the node does not answer.";
  if (stale && $("stale").textContent !== warning) $("stale").textContent = warning; // or it is read out anew
  if (!status) return;
  $("freshness").textContent = stale ? `✕ ${duration(ageMs / 1000)} old` : `● Live, ${clock(status.taken_unix_s)}`;
  const troubled = peers.filter(([, peer]) => !["ok", "not-attached"].includes(peer.health)).length;
  document.title = `${stale ? "STALE: " : troubled ? `(${troubled}) ` : ""}${status.node} – railoverlay`;
}

async function get(url) {
  const response = await fetch(url, { signal: AbortSignal.timeout(ANSWER_MS_MAX) });
  if (!response.ok) throw new Error(`${url}: ${response.status}`);
  return response.json();
}

async function fetchHistory() {
  const peer = view.peer, answer = await get(`history?peer=${encodeURIComponent(peer)}`);
  if (peer === view.peer) history = { ...answer, peer };
  drawHistory();
}

function show(changes) {
  Object.assign(view, changes);
  drawFleet();
}

function select(peer) {
  show({ peer });
  $("trends").scrollIntoView({ block: "nearest" });
  fetchHistory().catch(() => {}); // the next refresh tries again, and tells of a failure
}

async function refresh() {
  try {
    status = await get("status");
    peers = Object.entries(status.peers).sort(
      ([a, one], [b, other]) => RANKS.indexOf(one.health) - RANKS.indexOf(other.health) || byName(a, b));
    if (!pressing) drawFleet(); // a button that is replaced under the pointer loses its click
    await fetchHistory();
    [heardMs, failed] = [performance.now(), false];
  } catch {
    failed = true;
  }
  drawFreshness();
  setTimeout(refresh, 1000);
}

$("search").oninput = () => show({ page: 0 });
$("previous").onclick = () => show({ page: view.page - 1 });
$("next").onclick = () => show({ page: view.page + 1 });
$("whole").onclick = () => select("");
addEventListener("pointerdown", () => { pressing = true; setTimeout(() => { pressing = false; }, 500); });
addEventListener("resize", drawHistory);
setInterval(drawFreshness, 500);
refresh();
