// Exploring one sweep: what is chosen, and keeping the chart true to that and to the sweep's progress.

import { draw, handlers, loadPlotly, mark } from "./chart.js";
import { $, latestOnly, post, token } from "./common.js";
import { showControls } from "./controls.js";
import { offerFiles } from "./files.js";
import { offerFiner } from "./finer.js";
import { forgetRun, inspect } from "./inspection.js";
import { placesOf, unpacked } from "./slice.js";

const views = new Map(); // so that a sweep is as it was left, after a look at a finer one
let view = null;

const wanted = ({ sweep, choice }) => JSON.stringify([sweep.state, sweep.points_done, choice]);

const slide = (dim, place) => choose({ at: { ...view.choice.at, [dim]: place } });

function show(own, choice) {
  const { sweep, slice } = own;
  if ($("results").hidden) $("still").open = $("still").classList.toggle("first", slice.own_picture);
  $("results").hidden = false;
  if (choice === own.choice) showControls(sweep.id, slice, slide); // or they would undo a later choice
  $("hold").checked = Boolean(own.choice.held);
  draw(slice, own.inspected);
  $("inspect").hidden = slice.axes.some((axis) => axis.swept);
  offerFiner(sweep.id, slice, Object.keys(slice.window).length > 0 || Boolean(choice.heights));
  offerFiles(sweep, slice);
}

const refresh = latestOnly(async () => {
  const [own, { choice }] = [view, view];
  if (own.drawn === wanted(own)) return;
  own.drawn = wanted(own);
  $("reading").hidden = !$("results").hidden;
  const { held, heights, ...rest } = choice;
  const asked = post(`sweeps/${own.sweep.id}/explorer/slice`, { ...rest, limits: heights ?? held });
  const answer = await Promise.all([asked, loadPlotly()]).catch((error) => error);
  const failed = answer instanceof Error;
  if (failed && !answer.status) own.drawn = null; // try again when the service is back
  $("reading").hidden = true;
  if (own !== view) return;
  $("result-error").textContent = failed ? answer.message : "";
  $("chart").classList.toggle("waiting", failed || choice !== own.choice);
  if (failed) return;
  own.slice = unpacked(answer[0]);
  show(own, choice);
});

function choose(changes) {
  view.choice = { ...view.choice, ...changes };
  $("chart").classList.add("waiting");
  view.drawn = null;
  refresh();
}

export function showResults(sweep) {
  if (view?.sweep.id !== sweep.id) {
    if (!views.has(sweep.id)) views.set(sweep.id, { choice: { at: {} } });
    view = Object.assign(views.get(sweep.id), { drawn: null, inspected: null });
    $("results").hidden = true;
    $("result-error").textContent = "";
    forgetRun();
    const client = `sweepax.Client("${new URL(".", location).href}"${token() ? ", token" : ""})`;
    $("opening").textContent = `${client}.job("${sweep.id}").open()`;
  }
  view.sweep = sweep;
  if (sweep.points_done || !["queued", "running"].includes(sweep.state)) refresh();
}

// A finer sweep opens as the box was drawn.
export function carryOver({ id }) {
  const { variable, kind, mean, sliders, at } = view.slice;
  const within = Object.fromEntries(sliders.filter(({ swept }) => !swept).map(({ dim }) => [dim, at[dim]]));
  const sides = names().slice(0, kind === "dots" ? 1 : 2);
  views.set(id, { choice: { variable, axes: sides, lines: kind === "lines", mean, log: view.choice.log, at: within } });
}

function chooseAxes(across, up) {
  const lines = $("as").parentNode.hidden ? null : $("as").value === "lines";
  choose({ axes: [across, up].filter(Boolean), lines, window: {}, heights: null });
}

function inspectAt(at, variable) {
  mark((view.inspected = at));
  inspect(view.sweep.id, { at, variable });
}

const zoomOut = () => choose({ window: {}, heights: null });
const names = () => view.slice.axes.map(({ name }) => name);

handlers.out = $("whole").onclick = zoomOut;
handlers.click = (slice, cell) => inspectAt(placesOf(slice, cell), slice.variable);
handlers.box = (slice, [across, up]) => {
  const sides = [across, slice.shading && up].flatMap((ends, k) => (ends ? [[slice.axes[k].name, ends]] : []));
  const heights = (!slice.shading && up) || view.choice.heights;
  choose({ window: { ...slice.window, ...Object.fromEntries(sides) }, heights, ...(heights && { log: slice.log }) });
};
$("inspect").onclick = () => inspectAt(view.slice.at);
$("variable").onchange = () => {
  const plane = view.slice.shading && view.slice.axes.every(({ swept }) => swept); // which any variable has
  choose({ variable: $("variable").value, log: null, held: null, heights: null, ...(plane && { axes: names(), lines: false }) });
};
$("across").onchange = () => chooseAxes($("across").value, $("up").value === $("across").value ? names()[0] : $("up").value);
$("up").onchange = $("as").onchange = () => chooseAxes($("across").value, $("up").value);
$("log").onchange = () => choose({ log: $("log").checked, held: null, heights: null });
$("hold").onchange = () => choose($("hold").checked ? { held: view.slice.limits, log: view.slice.log } : { held: null });
$("mean").onchange = () => choose({ mean: $("mean").checked });
