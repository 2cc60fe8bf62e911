// One sweep's results: choosing a variable and a slice, the picture, and downloads.

import { $, api, element, json, token } from "./common.js";

let view = null; // the sweep on show, its contents, and what was last drawn

function choice(label, first, values) {
  const options = values.map((x) => new Option(x.toPrecision ? Number(x.toPrecision(7)) : x, x));
  const select = element("select", { name: label, ariaLabel: label }, new Option(first, ""), ...options);
  return element("label", {}, `${label} `, select);
}

function offer({ variables, coordinates }) {
  const slices = Object.entries(coordinates).filter(([, values]) => values.length > 1);
  $("choices").replaceChildren(
    choice("Variable", "(default)", Object.keys(variables)),
    ...slices.map(([dim, values]) => choice(dim, "(all)", values)),
  );
}

function query() {
  const [variable, ...slices] = $("choices").querySelectorAll("select");
  const chosen = slices.filter((x) => x.value).map((x) => ["select", `${x.name}=${x.value}`]);
  return new URLSearchParams(variable.value ? [["variables", variable.value], ...chosen] : chosen);
}

function replaceSource(holder, key, blob) {
  URL.revokeObjectURL(holder[key]);
  holder[key] = URL.createObjectURL(blob);
}

async function draw(own) {
  if (!own.contents) {
    own.contents = await json(`sweeps/${own.sweep.id}/contents`);
    if (own !== view) return;
    offer(own.contents);
    $("results").hidden = false;
  }
  // One picture at a time, until it shows the latest progress and choice.
  const wanted = () => `${own.sweep.state} ${own.sweep.points_done} ${query()}`;
  while (own === view && own.drawn !== wanted()) {
    own.drawn = wanted();
    const image = await (await api(`sweeps/${own.sweep.id}/plot.png?${query()}`)).blob();
    if (own !== view) return;
    replaceSource($("picture"), "src", image);
    $("picture").hidden = false;
    $("result-error").textContent = "";
  }
}

async function refresh() {
  const own = view;
  if (own.busy) return;
  own.busy = true;
  await draw(own).catch((error) => {
    if (!error.status) own.drawn = null; // try again when the service is back
    if (own !== view) return;
    $("picture").hidden = true;
    $("result-error").textContent = error.message;
  });
  own.busy = false;
}

export function showResults(sweep) {
  if (view?.sweep.id !== sweep.id) {
    view = {};
    $("results").hidden = $("picture").hidden = true;
    const client = `sweepax.Client("${new URL(".", location).href}"${token() ? ", token" : ""})`;
    $("opening").textContent = `${client}.job("${sweep.id}").open()`;
  }
  view.sweep = sweep;
  if (view.contents || sweep.state !== "queued") refresh();
}

const link = element("a", {});

async function download(button) {
  button.disabled = true;
  try {
    const answer = await api(`sweeps/${view.sweep.id}/export?format=${button.dataset.format}&${query()}`);
    link.download = answer.headers.get("Content-Disposition").split('"')[1];
    replaceSource(link, "href", await answer.blob());
    link.click();
  } catch (error) {
    $("result-error").textContent = error.message;
  }
  button.disabled = false;
}

$("choices").onchange = refresh;
for (const button of document.querySelectorAll("[data-format]")) {
  button.onclick = () => download(button);
}
