// Signing in, starting a deck, and following its progress.

import { action, badges, byId, call, confirmed, element, nameOf, names, report } from "./common.js";
import { showChosen, showList } from "./results.js";

const BUSY_POLL_MS = 500;
const IDLE_POLL_MS = 4000;

let decks = [];
let status = null;
let timer = null;
let polls = 0;
// The run that this tab started, whose result opens when it ends.
let awaited = null;
const cards = new Map();

const chosenDeck = () => decks.find((deck) => deck.id === byId("start").elements.deck.value);
const destination = () => (chosenDeck() ?? status).upload;
const pathOf = (type, id) => `${type === "deck" ? "decks" : "tests"}/${encodeURIComponent(id)}`;

async function load() {
  let tests, countries;
  try {
    [status, tests, countries] = await Promise.all(["status", "tests", "countries"].map((path) => call(path)));
  } catch (error) {
    return failed(error, load);
  }
  for (const test of tests) names.nettest.set(test.id, test.name);
  countries.sort((a, b) => a.name.localeCompare(b.name));
  byId("country").length = 1;
  byId("country").append(...countries.map(({ code, name }) => new Option(name, code)));
  await loadDecks().catch(report);
  if (!decks.length) byId("choose-country").checked = true;
  byId("sign-in").hidden = true;
  byId("panels").hidden = false;
  await poll();
  await showChosen({ focus: false });
}

function failed(error, retry) {
  const needsToken = error.status === 401 || error.status === 403;
  byId("offline").hidden = needsToken;
  if (!needsToken) {
    timer = setTimeout(retry, IDLE_POLL_MS);
    return;
  }
  byId("token-refused").hidden = !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  byId("panels").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").select();
}

async function loadDecks(chosen) {
  decks = await call("decks");
  for (const deck of decks) names.deck.set(deck.id, deck.name);
  byId("decks").replaceChildren(...decks.map((deck) => deckChoice(deck, deck.id === (chosen ?? decks[0].id))));
}

function deckChoice(deck, checked) {
  const text = element(
    "span",
    {},
    element("strong", {}, deck.name),
    element("small", {}, deck.description || deck.nettests.map((id) => nameOf("nettest", id)).join(", ")),
    ...deck.warnings.map((warning) => element("small", { className: "warning" }, warning)),
  );
  if (deck.schedule) {
    const upload = deck.upload.collector ? `, and uploads to ${deck.upload.collector}` : "";
    text.append(element("small", {}, `Also runs by itself ${deck.schedule.slice(1)}${upload}.`));
  }
  const radio = element("input", { type: "radio", name: "deck", value: deck.id, checked });
  return element("div", { className: "choice" }, element("label", {}, radio, text));
}

async function poll() {
  clearTimeout(timer);
  const mine = ++polls;
  try {
    const latest = await call("status");
    const results = await call("results");
    if (mine !== polls) return;
    status = latest;
    showList(results);
    showStatus();
    const ended = results.find((result) => result.id === awaited);
    if (ended) [awaited, location.hash] = [null, ended.id];
    timer = setTimeout(poll, status.runs.length ? BUSY_POLL_MS : IDLE_POLL_MS);
  } catch (error) {
    if (mine === polls) failed(error, poll);
  }
}

function showStatus() {
  const megabytes = (bytes) => `${(bytes / 2 ** 20).toLocaleString(undefined, { maximumFractionDigits: 1 })} MB`;
  const { lists, geoip } = status.resources;
  const resources = `${lists ? "Using the downloaded lists of sites" : "Using a short built-in list of sites"}. ${
    geoip ? "The maps that name your country and provider are downloaded." : "The maps that name your provider are not downloaded."
  }`;
  if (byId("resources").textContent !== resources) byId("resources").textContent = resources;
  byId("offline").hidden = true;
  byId("storage").textContent = `${megabytes(status.storage.used)} of ${megabytes(status.storage.quota)} used`;
  showDestination();
  for (const [id, card] of cards) {
    if (status.runs.some((run) => run.result === id)) continue;
    card.node.remove();
    cards.delete(id);
  }
  for (const run of status.runs) (cards.get(run.result) ?? addCard(run)).update(run);
}

function showDestination() {
  const { collector, reason } = destination();
  byId("upload").disabled = !collector;
  byId("upload").checked &&= Boolean(collector);
  byId("upload-note").textContent = collector ? `To ${collector}. Otherwise they stay on this machine.` : reason;
}

function addCard({ type, id, result }) {
  const stop = element("button", { type: "button", className: "danger" }, "Stop");
  stop.onclick = action(stop, () => call(`${pathOf(type, id)}/stop`).then(poll));
  const bar = element("progress", { max: 100, ariaLabel: `Progress of ${nameOf(type, id)}` });
  const amount = element("p", {});
  const current = element("p", { className: "fine current" });
  const counts = element("div", { className: "badges" });
  const heading = element("div", { className: "heading" }, element("h2", {}, nameOf(type, id)), stop);
  const node = element("section", { className: "card run" }, heading, bar, amount, current, counts);
  const update = (run) => {
    bar.value = run.percentage;
    amount.textContent = `${run.measured} of ${run.planned} measured (${run.percentage}%)`;
    current.textContent = [nameOf("nettest", run.current_nettest), run.current_input].filter(Boolean).join(": ");
    counts.replaceChildren(...badges(run.counts));
  };
  byId("runs").append(node);
  if (result === awaited) stop.focus();
  cards.set(result, { node, update });
  return cards.get(result);
}

async function mayUpload() {
  const { collector, public: isPublic } = destination();
  byId("risk-collector").textContent = collector;
  byId("risk-audience").textContent = isPublic
    ? "OONI publishes them, for anyone to read, for ever."
    : "Whoever runs that collector can read and publish them.";
  return confirmed(byId("risk"));
}

async function start() {
  const collector = byId("upload").checked;
  if (collector && !(await mayUpload())) return;
  if (byId("choose-country").checked) {
    const country = byId("country").value;
    await loadDecks((await call("decks", country ? { country } : {})).deck_id);
  }
  const own = byId("choose-own").checked;
  const path = own ? pathOf("nettest", "web_connectivity") : pathOf("deck", chosenDeck().id);
  awaited = (await call(`${path}/start`, own ? { collector, urllist: byId("urls").value } : { collector })).result_id;
  await poll();
}

async function update() {
  await call("resources/update", { update_geoIP: true, update_inputs: true });
  await poll();
}

byId("start").onsubmit = action(byId("run"), start);
byId("start").onchange = showDestination;
byId("update").onclick = action(byId("update"), update);
byId("dismiss").onclick = () => (byId("problem").hidden = true);
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  load();
};
load();
