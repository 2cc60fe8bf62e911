// Offering a finer sweep of the box that is zoomed in on.

import { $, count, latestOnly, post } from "./common.js";

let [offer, submitted] = [null, null];
export const onSubmitted = (handler) => (submitted = handler);

function say(words, className = "") {
  Object.assign($("region-words"), { textContent: words, className });
}

// The field may be in use by the time that a suggestion comes. Typing must replace it, not add to it.
function suggest(factor) {
  $("factor").value = factor;
  if (document.activeElement === $("factor")) $("factor").select();
}

const describe = latestOnly(async (own) => {
  const answer = await post(`sweeps/${own.id}/explorer/finer`, own.region).catch((error) => error);
  if (own !== offer) return;
  if (answer instanceof Error) return say(answer.message, "bad");
  say(`${count(answer.points)} points: ${answer.words}`);
  if (own.typed === undefined) suggest(answer.factor);
  own.region.factor = answer.factor;
  $("refine").disabled = false;
});

function propose(changed) {
  $("refine").disabled = true;
  describe((offer = { ...changed, region: { ...changed.region, factor: changed.typed } }));
}

export function offerFiner(id, slice, zoomed) {
  const { window } = slice;
  const swept = slice.axes.filter((axis) => axis.swept);
  const sides = swept.filter(({ name }) => name in window);
  const keep = [...swept.filter((axis) => !sides.includes(axis)).map(({ dim }) => dim), ...(slice.mean ? ["seed"] : [])];
  const region = { box: Object.fromEntries(sides.map(({ name }) => [name, window[name]])), at: slice.at, keep };
  const key = JSON.stringify([id, region]);
  $("region").hidden = !zoomed;
  $("refine").hidden = $("factor").parentNode.hidden = !sides.length;
  if (!sides.length) {
    offer = null;
    say("No side of this box is an axis of the sweep, so it can't be swept more finely.", "quiet");
  } else if (key !== offer?.key) propose({ id, key, region, typed: id === offer?.id ? offer.typed : undefined });
}

$("factor").oninput = () => {
  $("refine").disabled = true;
  if ($("factor").value) propose({ ...offer, typed: $("factor").valueAsNumber });
  else offer = { ...offer, typed: undefined };
};
$("refine").onclick = async () => {
  $("refine").disabled = true;
  await post(`sweeps/${offer.id}/explorer/sweep`, offer.region).then(submitted, (error) => say(error.message, "bad"));
  $("refine").disabled = false;
};
