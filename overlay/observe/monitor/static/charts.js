// Charts over time, in SVG. Lines differ in dash as well as in colour.

const DASHES = ["", "7 3", "2 3", "9 3 2 3", "4 6", "12 4"];
const TICKS_S = [5, 10, 15, 30, 60, 120, 300, 600];
const LEFT = 62, RIGHT = 14, TOP = 10, BOTTOM = 22;

export const clock = (unixS) => new Date(unixS * 1000).toLocaleTimeString("en-GB");

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function stroke(d, index) {
  const style = index % DASHES.length;
  return shape("path", { d, class: "line", stroke: `var(--s${style})`, "stroke-dasharray": DASHES[style] });
}

export function swatch(index) {
  const svg = shape("svg", { "aria-hidden": true });
  svg.append(stroke("M0 4H24", index));
  return svg;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

// Draws the grid, and returns the functions from a time and from a value to a pixel.
function axes(svg, [fromS, toS], most, unit) {
  const { width, height } = svg.getBoundingClientRect();
  const top = roundUp(most), plot = width - LEFT - RIGHT;
  const x = (unixS) => LEFT + (plot * (unixS - fromS)) / (toS - fromS);
  const y = (value) => TOP + (height - TOP - BOTTOM) * (1 - value / top);
  svg.replaceChildren();
  for (const value of [0, top / 2, top]) {
    svg.append(
      shape("path", { d: `M${LEFT} ${y(value)}h${plot}`, class: "grid" }),
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, `${value}${unit}`),
    );
  }
  const stepS = TICKS_S.find((step) => x(fromS + step) - LEFT >= 70) ?? TICKS_S.at(-1);
  for (let atS = Math.ceil(fromS / stepS) * stepS; x(atS) < width - 28; atS += stepS) {
    svg.append(
      shape("path", { d: `M${x(atS)} ${TOP}V${y(0) + 4}`, class: "grid" }),
      shape("text", { x: x(atS), y: height - 6, "text-anchor": "middle" }, clock(atS)),
    );
  }
  return [x, y];
}

// `lines` are [style, [[time, value], ...]]. A path that was not up leaves a gap.
export function drawLines(svg, span, lines, { least, unit, gapS }) {
  const most = Math.max(least, ...lines.flatMap(([, points]) => points.map(([, value]) => value)));
  const [x, y] = axes(svg, span, most, unit);
  for (const [style, points] of lines) {
    const steps = points.map(([atS, value], index) => {
      const joined = index > 0 && atS - points[index - 1][0] <= gapS;
      const point = `${x(atS).toFixed(1)} ${y(value).toFixed(1)}`;
      return joined ? `L${point}` : `M${point}m-2 0h2`;
    });
    svg.append(stroke(steps.join(""), style));
  }
}

// `seconds` are [time, whether a failback, count].
export function drawSwitchovers(svg, span, seconds) {
  const binS = Math.ceil((span[1] - span[0]) / 50), bins = new Map();
  for (const [atS, failback, count] of seconds) {
    const startS = atS - (atS % binS);
    if (!bins.has(startS)) bins.set(startS, [0, 0]);
    bins.get(startS)[+failback] += count;
  }
  const most = Math.max(2, ...[...bins.values()].map(([away, back]) => away + back));
  const [x, y] = axes(svg, span, most, "");
  for (const [startS, [away, back]] of bins) {
    for (const [kind, base, count] of [["away", 0, away], ["back", away, back]]) {
      if (!count) continue;
      const height = Math.max(2, y(0) - y(count));
      const bar = shape("rect", { class: kind, x: Math.max(LEFT, x(startS)), y: y(base) - height, width: 5, height });
      bar.append(shape("title", {}, `${clock(startS)}: ${count}`));
      svg.append(bar);
    }
  }
}
