// Signing in, and the list of sweeps, which is read again every second.

import { $, api, count, element, grid, json, keepToken, pause, token } from "./common.js";
import { startEditor } from "./editor.js";
import { onSubmitted } from "./finer.js";
import { carryOver, showResults } from "./results.js";

const rows = new Map(); // kept between readings, so that focus and clicks survive them
let sweeps = [];
let started = false;
let [asked, answered] = [0, 0]; // a reading that a later one has overtaken is dropped
let refusal = ""; // of the last button pressed
const chosen = () => sweeps.find(({ id }) => `#${id}` === location.hash) ?? sweeps[0];
const isViewed = ({ id }) => id === "store"; // by `sweepax view`, which only reads it
const stateOf = (x) => (!isViewed(x) ? x.state : x.points_done < x.points ? "unfinished" : "done");
const nameOf = (sweep) => sweep.store ?? sweep.model;
const percent = (sweep) => `${Math.floor((100 * sweep.points_done) / sweep.points)}%`;

function row(sweep) {
  if (!rows.has(sweep.id)) {
    const when = new Date(1000 * sweep.submitted).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    const name = element("span", {}, `${nameOf(sweep)}, ${grid(sweep.axes)}, ${sweep.analysis} `, element("span", { className: "quiet" }, when));
    const parts = ["span", "progress", "span"].map((tag) => element(tag, {}));
    const onclick = () => (location.hash = sweep.id);
    rows.set(sweep.id, element("li", {}, element("button", { onclick }, name, ...parts)));
  }
  const button = rows.get(sweep.id).firstChild;
  const [, state, bar, share] = button.children;
  button.ariaCurrent = sweep === chosen();
  state.textContent = state.className = stateOf(sweep);
  bar.value = sweep.points_done / sweep.points;
  share.textContent = percent(sweep);
  return rows.get(sweep.id);
}

function showDetail(sweep) {
  const active = ["queued", "running"].includes(sweep.state);
  const counts = Object.entries(sweep.status).map(([word, number]) => `${count(number)} ${word}`);
  const progress = `${count(sweep.points_done)} of ${count(sweep.points)} points`;
  const model = sweep.store && sweep.model !== "(unnamed)" ? `${sweep.model}; ` : "";
  document.title = sweep.store ? `${sweep.store} – sweepax` : "sweepax";
  $("title").textContent = `${nameOf(sweep)}: ${stateOf(sweep)}`;
  $("facts").textContent = `${model}${sweep.analysis}; ${grid(sweep.axes)}`;
  $("notices").textContent = sweep.notices.map((notice) => `Note: ${notice}`).join("\n");
  const waiting = sweep.waiting ? `, waiting for ${sweep.waiting}` : "";
  $("counts").textContent = active || !counts.length ? progress + waiting : counts.join(", ");
  $("error").textContent = refusal || sweep.error;
  $("cancel").hidden = !active;
  $("resume").hidden = active || sweep.state === "done" || isViewed(sweep);
  $("delete").hidden = isViewed(sweep);
  showResults(sweep);
}

function show() {
  const [items, list] = [sweeps.map(row), $("sweeps").children];
  if (items.length !== list.length || items.some((item, i) => item !== list[i])) {
    $("sweeps").replaceChildren(...items);
  }
  $("list").hidden = sweeps.length === 1 && isViewed(sweeps[0]);
  $("none").hidden = !($("detail").hidden = !sweeps.length);
  if (sweeps.length) showDetail(chosen());
}

async function submitted({ id }) {
  await read();
  location.hash = id;
}

async function start() {
  const viewing = sweeps.some(isViewed);
  document.querySelector("main").classList.toggle("viewing", viewing);
  $("editor").hidden = $("python").hidden = viewing;
  if (!viewing) await startEditor(submitted);
}

async function read() {
  const [own, sent] = [++asked, token()];
  const answer = await json("sweeps").catch((error) => error);
  if (own < answered) return;
  answered = own;
  try {
    if (answer instanceof Error) throw answer;
    sweeps = answer;
    if (!started) await start();
    started = true;
    admit(true, "");
    show();
  } catch (error) {
    if (error.status === 401) admit(false, sent ? "That token is wrong." : "");
    else $("trouble").textContent = error.message;
  }
}

function admit(admitted, reason) {
  $("sign-in").hidden = admitted;
  document.querySelector("main").hidden = !admitted;
  $("token-error").textContent = reason;
  $("trouble").textContent = "";
}

async function act(method, route) {
  const { id } = chosen();
  location.hash = id;
  refusal = await api(`sweeps/${id}${route}`, { method }).then(() => "", (error) => error.message);
  await read();
}

onSubmitted((sweep) => {
  carryOver(sweep);
  return submitted(sweep);
});
$("cancel").onclick = () => act("POST", "/cancel");
$("resume").onclick = () => act("POST", "/resume");
$("delete").onclick = () => confirm("Delete this sweep and its results?") && act("DELETE", "");
$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  keepToken($("token").value);
  read();
};
onhashchange = () => {
  refusal = "";
  show();
};

// The address that the service prints has the token, which shouldn't stay in sight or in the history.
const carried = new URLSearchParams(location.search).get("token");
if (carried) {
  keepToken(carried);
  history.replaceState(null, "", location.pathname + location.hash);
}

for (;;) {
  await read();
  await pause(1);
}
