// Drawing a slice with Plotly, and telling what the pointer does on it.

import { $, element } from "./common.js";
import { OK, PENDING, cellOf, inWords } from "./slice.js";
import { literal, tracesOf } from "./traces.js";

const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };
const HATCH = "repeating-linear-gradient(135deg, #999 0 1px, white 1px 4px)";
// Plotly's own circle loses its negative half on a log axis, though it is measured in pixels.
const RING = "M7,0C7,3.9 3.9,7 0,7C-3.9,7 -7,3.9 -7,0C-7,-3.9 -3.9,-7 0,-7C3.9,-7 7,-3.9 7,0Z";
const chart = $("chart");
let [library, shown, traces, listening] = [null, null, [], false];
export const handlers = { click: null, box: null, out: null };

// The page's policy forbids inline styles, and the browser reports each that Plotly tries. So those
// of its drawings are set as properties, and its sheet for street maps, which we don't draw, is dropped.
SVGElement.prototype.setAttribute = function (name, value) {
  if (name === "style") this.style.cssText = value;
  else Element.prototype.setAttribute.call(this, name, value);
};
document.head.appendChild = (node) => {
  if (!(node instanceof HTMLStyleElement && node.textContent)) document.head.append(node);
  return node;
};

export function loadPlotly() {
  return (library ??= new Promise((onload, reject) => {
    const onerror = () => {
      library = null;
      reject(new Error("The plotting library couldn't be loaded."));
    };
    document.head.append(element("script", { src: "page/plotly.min.js", onload, onerror }));
  }));
}

function axis(label, log, range, ticks) {
  const scale = { type: log ? "log" : "linear", range: range.map((x) => (log ? Math.log10(x) : x)), autorange: false };
  const named = ticks && { tickvals: ticks.map(([x]) => x), ticktext: ticks.map(([, word]) => literal(word)), ticklabeloverflow: "allow" };
  const span = log ? range[1] / range[0] : 0;
  const spacing = span > 9 && span < 1e8 && { dtick: span > 30 ? 1 : "D2" }; // decades, or 1, 2 and 5: all nine digits would overlap
  const numbers = { exponentformat: "e", minexponent: 4, minorloglabels: "complete", ...spacing };
  const frame = { showline: true, mirror: true, ticks: "outside", showgrid: false, zeroline: false, automargin: true };
  return { title: { text: literal(label), standoff: 8 }, ...scale, ...named, ...numbers, ...frame };
}

function along({ label, log, range, values, words, whole }) {
  const step = Math.ceil(values.length / 25);
  const ticks = words && values.map((x, i) => [x, words[i]]).filter((_, i) => i % step === 0);
  return { ...axis(label, log, range, ticks), ...(whole && !log && !words && range[1] - range[0] < 10 && { dtick: 1 }) };
}

function layoutOf(slice) {
  const codes = slice.words && Object.entries(slice.words).map(([code, word]) => [Number(code), word]);
  const yaxis = slice.shading ? along(slice.axes[1]) : axis(slice.label, slice.log, slice.range, codes);
  const square = slice.square && { scaleanchor: "x", constrain: "domain" };
  // Off a map, the point that the pointer tells of may be some way from it.
  const spikes = { showspikes: slice.kind !== "map", spikesnap: "hovered data", spikethickness: 1, spikecolor: "#555", spikedash: "dot" };
  return {
    xaxis: { ...along(slice.axes[0]), ...spikes, constrain: "domain" },
    yaxis: { ...yaxis, ...spikes, ...square },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    margin: { l: 50, r: 12, t: 12, b: 40 },
    font: { family: "system-ui, sans-serif", size: 13, color: "#1c2126" },
    plot_bgcolor: "#fffffe", // unlike the paper, so that it is drawn and can be hatched
    showlegend: false,
    hovermode: "closest",
    hoverdistance: slice.shading ? 20 : 60,
    shapes: slice.shading || slice.centre === null ? [] : [rule(slice.centre)],
  };
}

const rule = (y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below", line: { color: "#bbb", width: 1 } });

function legendOf(slice) {
  const found = new Set(slice.status.flatMap((row) => [...new Set(row)]));
  const failed = [...found].filter((code) => code > OK).map((code) => slice.statuses[code]);
  const named = traces.filter((trace) => trace.name).map((trace) => [trace.name, trace.line.color]);
  const entries = [...(slice.shading?.legend ?? named)];
  if (failed.length && !slice.shading && slice.variable !== "status") entries.push([`× ${failed.join(", ")}`]);
  if (found.has(PENDING)) entries.push(slice.kind === "map" ? ["pending", HATCH] : ["○ pending"]);
  chart.classList.toggle("pending", slice.kind === "map" && found.has(PENDING));
  return entries.map(([words, background]) => {
    const patch = element("i", { hidden: !background });
    patch.style.background = background;
    return element("li", {}, patch, words);
  });
}

const cellAt = ({ points: [point] }) => traces[point.curveNumber].cell(point.pointNumber);

function tell(event) {
  const [tip, { clientX, clientY }] = [$("tip"), event.event];
  Object.assign(tip, { textContent: inWords(shown, cellAt(event)).join("\n"), hidden: false });
  const [left, top] = [Math.min(clientX + 14, innerWidth - tip.offsetWidth - 4), clientY - tip.offsetHeight - 10];
  Object.assign(tip.style, { left: `${left}px`, top: `${Math.max(top, 0)}px` });
}

function dragged(changes) {
  const sides = ["xaxis", "yaxis"].map((name) => {
    const ends = [0, 1].map((end) => changes[`${name}.range[${end}]`]);
    return ends.includes(undefined) ? null : ends.map((x) => (chart.layout[name].type === "log" ? 10 ** x : x));
  });
  if (sides.some(Boolean)) handlers.box(shown, sides);
}

function listen() {
  chart.on("plotly_hover", tell);
  chart.on("plotly_unhover", () => ($("tip").hidden = true));
  chart.on("plotly_click", (event) => handlers.click(shown, cellAt(event)));
  // Plotly looks under the pointer at most every 50 ms, and drops a click that comes sooner. This ends its wait.
  addEventListener("pointerup", () => Plotly.Fx.unhover(chart), { capture: true });
  chart.on("plotly_relayout", dragged);
  chart.on("plotly_doubleclick", () => handlers.out());
  new ResizeObserver(() => chart.offsetWidth && Plotly.Plots.resize(chart)).observe(chart);
  listening = true;
}

// A ring on the point whose run is shown, or among dots a line through them.
function markOf(slice, at) {
  const cell = at && cellOf(slice.kind === "dots" ? { ...slice, axes: slice.axes.slice(0, 1) } : slice, at);
  if (!cell) return [];
  const [row, column] = cell;
  const x = slice.axes[0].values[column];
  const y = slice.shading ? slice.axes[1].values[slice.kind === "map" ? row : column] : slice.values[row][column];
  if (slice.kind === "dots" || !Number.isFinite(y)) {
    return [{ type: "line", yref: "paper", x0: x, x1: x, y0: 0, y1: 1, line: { color: "#d55e00", width: 1 } }];
  }
  const ring = { type: "path", path: RING, xsizemode: "pixel", ysizemode: "pixel", xanchor: x, yanchor: y };
  return [["white", 4], ["black", 1.5]].map(([color, width]) => ({ ...ring, line: { color, width } }));
}

export function mark(at) {
  if (!chart.hidden) Plotly.relayout(chart, { shapes: [...layoutOf(shown).shapes, ...markOf(shown, at)] });
}

export function draw(slice, at) {
  shown = slice;
  chart.hidden = slice.kind === "value";
  $("tip").hidden = true;
  $("value").textContent = chart.hidden ? inWords(slice, [0, 0])[0] : "";
  $("notes").textContent = slice.notes.join("\n");
  traces = chart.hidden ? [] : tracesOf(slice);
  $("legend").replaceChildren(...(chart.hidden ? [] : legendOf(slice)));
  if (chart.hidden) return;
  chart.classList.toggle("dots", slice.kind === "dots");
  chart.ariaLabel = `${slice.variable} against ${slice.axes.map(({ name }) => name).join(" and ")}`;
  const layout = layoutOf(slice);
  layout.shapes.push(...markOf(slice, at));
  if (listening) Plotly.Fx.unhover(chart); // or it would tell of the same cell no more
  Plotly.react(chart, traces, layout, CONFIG);
  if (!listening) listen();
}
