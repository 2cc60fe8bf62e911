// Talking to the service, and putting its answers on the page. Text only ever goes in as text.

export const $ = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const pause = (seconds) => new Promise((wake) => setTimeout(wake, 1000 * seconds));
export const token = () => sessionStorage.getItem("token");
export const keepToken = (text) => sessionStorage.setItem("token", text.trim().replace(/[^!-~]/g, "?"));

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export async function api(route, options = {}) {
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  const answer = await fetch(`api/v1/${route}`, { ...options, headers: { ...options.headers, ...headers } }).catch(() => {
    throw new Error("The service doesn't answer.");
  });
  if (answer.ok) return answer;
  const { detail } = await answer.json().catch(() => ({ detail: answer.statusText }));
  throw Object.assign(new Error(detail), { status: answer.status });
}

export const json = async (route, options) => (await api(route, options)).json();
export const post = (route, body) =>
  json(route, { method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json" } });

// Calls of the result run one at a time. Of those that come meanwhile, only the last is made.
export function latestOnly(work) {
  let [busy, next] = [false, null];
  return async (...args) => {
    next = args;
    if (busy) return;
    busy = true;
    try {
      while (next) {
        [args, next] = [next, null];
        await work(...args);
      }
    } finally {
      busy = false;
    }
  };
}

export function inUnits(value, units) {
  const [unit, size] = units.findLast(([, size]) => value >= size) ?? units[0];
  return `${count(Number((value / size).toPrecision(2)))} ${unit}`;
}

export function grid(axes) {
  return Object.entries(axes).map(([name, size]) => `${name} ${count(size)}`).join(" × ") || "no axes";
}
