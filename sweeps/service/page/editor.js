// Writing a spec, checking it as it changes, and submitting it.

import { $, count, element, grid, inUnits, json, pause } from "./common.js";

const SIZES = [["bytes", 1], ["kB", 1e3], ["MB", 1e6], ["GB", 1e9], ["TB", 1e12]];
const TIMES = [["s", 1], ["min", 60], ["h", 3600], ["days", 86400]];
let edits = 0; // an answer about an earlier text is dropped

function form() {
  const body = new FormData();
  body.append("spec", new Blob([$("spec").value]), "spec.toml");
  for (const file of $("files").files) body.append("files", file);
  return { method: "POST", body };
}

function say(...lines) {
  const paragraph = ([text, className = ""]) => element("p", { className }, text);
  $("verdict").replaceChildren(...lines.map(paragraph));
}

function describe({ points, axes, disk_bytes, notices, estimate }) {
  const time = estimate
    ? `${estimate.at_least ? "over" : "about"} ${inUnits(estimate.seconds, TIMES)}`
    : "estimating the time…";
  say(
    [`${count(points)} point${points === 1 ? "" : "s"}: ${grid(axes)}`],
    [`Up to ${inUnits(disk_bytes, SIZES)}; ${time}`],
    ...notices.map((notice) => [`Note: ${notice}`, "quiet"]),
  );
}

async function check() {
  const edit = ++edits;
  $("submit").disabled = true;
  say(["Checking…", "quiet"]);
  for (const estimate of [false, true]) {
    await pause(0.4);
    if (edit !== edits) return;
    const answer = await json(`check?estimate=${estimate}`, form()).catch((error) => error);
    if (edit !== edits) return;
    if (answer instanceof Error) return say([answer.message, "bad"]);
    describe(answer);
    $("submit").disabled = false;
  }
}

export async function startEditor(onSubmitted) {
  const examples = await json("examples");
  const options = examples.map(({ name, summary }) => new Option(`${name}: ${summary}`, name));
  $("example").replaceChildren(...options);
  $("example").onchange = () => {
    $("spec").value = examples[$("example").selectedIndex].text;
    check();
  };
  $("files").onchange = check;
  $("spec").oninput = () => {
    $("example").selectedIndex = -1;
    check();
  };
  $("submit").onclick = async () => {
    $("submit").disabled = true;
    await json("sweeps", form()).then(onSubmitted, (error) => say([error.message, "bad"]));
    $("submit").disabled = false;
  };
  if ($("spec").value) $("spec").oninput(); // as the browser restored it
  else $("example").onchange();
}
