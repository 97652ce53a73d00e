// A card for each run under way, with its progress and its latest findings.

import { action, byId, call, element, nameOf } from "./common.js";
import { badges, finding } from "./verdicts.js";

const cards = new Map();

export const pathOf = (type, id) => `${type === "deck" ? "decks" : "tests"}/${encodeURIComponent(id)}`;

// The card of the awaited run takes the keyboard's focus when it appears.
export function showRuns(runs, { awaited, onStopped }) {
  for (const [id, card] of cards) {
    if (runs.some((run) => run.result === id)) continue;
    card.node.remove();
    cards.delete(id);
  }
  for (const run of runs) {
    if (!cards.has(run.result)) cards.set(run.result, addCard(run, run.result === awaited, onStopped));
    cards.get(run.result).update(run);
  }
}

function addCard({ type, id, result }, focus, onStopped) {
  const stop = element("button", { type: "button", className: "danger" }, "Stop");
  stop.onclick = action(stop, () => call(`${pathOf(type, id)}/stop`).then(onStopped));
  // Not the button, lest a second press of Enter stop what the first one started.
  const title = element("h2", { tabIndex: -1 }, `Running: ${nameOf(type, id)}`);
  const bar = element("progress", { max: 100, ariaLabel: `Progress of ${nameOf(type, id)}` });
  const amount = element("span", {});
  const counts = element("span", { className: "badges" });
  const current = element("p", { className: "fine current" });
  const findings = element("div", {});
  const node = element(
    "section",
    { className: "card run" },
    element("div", { className: "heading" }, title, stop),
    bar,
    element("div", { className: "heading" }, amount, counts),
    current,
    findings,
    element("a", { href: `#${result}` }, "See all that is measured so far"),
  );
  const update = (run) => {
    bar.value = run.percentage;
    amount.textContent = `${run.measured.toLocaleString()} of ${run.planned.toLocaleString()} measured`;
    current.textContent = [nameOf("nettest", run.current_nettest), run.current_input].filter(Boolean).join(": ");
    counts.replaceChildren(...badges(run.counts));
    findings.replaceChildren(...run.findings.map((row) => element("div", { className: "finding" }, ...finding(row))));
  };
  byId("runs").append(node);
  if (focus) title.focus();
  return { node, update };
}
