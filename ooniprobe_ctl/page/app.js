// Signing in, starting a deck or a nettest, and polling oonid.

import { action, byId, call, confirmed, element, nameOf, names, report } from "./common.js";
import { showChosen, showList } from "./results.js";
import { pathOf, showRuns } from "./runs.js";

const BUSY_POLL_MS = 500;
const IDLE_POLL_MS = 4000;

let decks = [];
let tests = [];
let status = null;
let timer = null;
let polls = 0;
// The run that this tab started, whose result opens when it ends.
let awaited = null;

const chosenDeck = () => decks.find((deck) => deck.id === byId("start").elements.deck.value);
const destination = () => (chosenDeck() ?? status).upload;
const chosenTest = () => tests.find((test) => test.id === byId("nettest").value);

async function load() {
  let countries;
  try {
    [status, tests, countries] = await Promise.all(["status", "tests", "countries"].map((path) => call(path)));
  } catch (error) {
    return failed(error, load);
  }
  for (const test of tests) names.nettest.set(test.id, test.name);
  byId("nettest").replaceChildren(...tests.map(({ id, name }) => new Option(name, id)));
  showTest();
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
  byId("token-reason").textContent = error.message;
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
  showRuns(status.runs, { awaited, onStopped: poll });
}

function showDestination() {
  const { collector, reason } = destination();
  byId("upload").disabled = !collector;
  byId("upload").checked &&= Boolean(collector);
  byId("upload-note").textContent = collector ? `To ${collector}. Otherwise they stay on this machine.` : reason;
}

function showTest() {
  const { id, description, arguments: known } = chosenTest();
  byId("nettest-note").textContent = `${description}.`;
  byId("urls").hidden = !("urllist" in known);
  byId("urls").placeholder = id === "bridge_reachability" ? "One bridge on each line" : "One site on each line";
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
  const own = byId("choose-own").checked;
  const urllist = own && !byId("urls").hidden ? byId("urls").value : undefined;
  if (urllist?.trim() === "") {
    byId("urls").focus();
    throw new Error("Enter something to test first.");
  }
  const collector = byId("upload").checked;
  if (collector && !(await mayUpload())) return;
  if (byId("choose-country").checked) {
    const country = byId("country").value;
    await loadDecks((await call("decks", country ? { country } : {})).deck_id);
  }
  const path = own ? pathOf("nettest", chosenTest().id) : pathOf("deck", chosenDeck().id);
  awaited = (await call(`${path}/start`, { collector, urllist })).result_id;
  await poll();
}

async function update() {
  byId("update").textContent = "Downloading…";
  try {
    // Apart, so that a blocked GeoIP host does not cost the lists.
    await call("resources/update", { update_inputs: true });
    await call("resources/update", { update_geoIP: true });
  } finally {
    byId("update").textContent = "Download the latest";
  }
  await poll();
}

byId("start").onsubmit = action(byId("run"), start);
byId("start").onchange = showDestination;
byId("nettest").onchange = showTest;
byId("update").onclick = action(byId("update"), update);
byId("dismiss").onclick = () => (byId("problem").hidden = true);
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  load();
};
load();
