// The list of results, and one result's verdicts with their evidence.

import { action, byId, call, confirmed, element, nameOf, report, send } from "./common.js";
import { VERDICTS, badges, counted, finding, headline, shares, subject, tally } from "./verdicts.js";

const PAGE_SIZE = 100;
const RANK = Object.keys(VERDICTS);
const MAX_RAW_TEXT = 4000;
const ENDINGS = { stopped: ", stopped early", running: " so far" };

let listed = "";
let open = null;
let filter = null;
let matching = [];

const title = (result) => nameOf(result.type, result.deck_id ?? result.test_id);

const when = (result) =>
  new Date(result.time_started).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

export function showList(results) {
  const current = results.find((result) => result.id === open?.id);
  if (current && open.status === "running") showChosen({ focus: false });
  else if (current) showUpload(current);
  // Rebuilding an unchanged list would take the keyboard's focus away.
  if (listed === (listed = JSON.stringify(results))) return;
  byId("no-results").hidden = results.length > 0;
  byId("results").replaceChildren(...results.map(listItem));
}

function listItem(result) {
  const notes = [when(result), result.status === "stopped" && "stopped early", result.submitted ? "uploaded" : "not uploaded"];
  const text = element("span", {}, element("strong", {}, title(result)), element("small", {}, notes.filter(Boolean).join(" · ")));
  const counts = element("span", { className: "badges" }, ...badges(result.counts));
  return element("li", {}, element("a", { href: `#${result.id}` }, text, counts));
}

export async function showChosen({ focus }) {
  const id = location.hash.slice(1);
  const result = id ? await call(`results/${encodeURIComponent(id)}`).catch(report) : null;
  if (id !== location.hash.slice(1)) return;
  open = result;
  byId("history").hidden = Boolean(open);
  byId("result").hidden = !open;
  if (open) showResult();
  if (!focus) return;
  const heading = byId(open ? "result-title" : "history-title");
  heading.focus();
  heading.scrollIntoView({ block: "nearest" });
}

function showResult() {
  const place = [open.probe_cc !== "ZZ" && open.probe_cc, open.probe_asn !== "AS0" && open.probe_asn];
  const amount = `${open.measured} of ${open.planned} measured${ENDINGS[open.status] ?? ""}`;
  byId("result-title").textContent = title(open);
  byId("result-facts").textContent = [when(open), amount, ...place].filter(Boolean).join(" · ");
  showUpload(open);
  byId("delete").hidden = open.status === "running";
  byId("headline").textContent = headline(open);
  byId("shares").replaceChildren(...shares(open.counts));
  byId("warnings").replaceChildren(...open.warnings.map((warning) => element("li", {}, warning)));
  open.verdicts.sort((a, b) => RANK.indexOf(a.verdict) - RANK.indexOf(b.verdict));
  const filters = tally(open.counts).map((verdict) => filterButton(verdict, counted(open.counts, verdict)));
  byId("filters").replaceChildren(filterButton(null, `All ${open.measured.toLocaleString()}`), ...filters);
  byId("search").value = "";
  byId("search").hidden = open.measured <= 10;
  applyFilter(null);
}

function showUpload(result) {
  byId("result-upload").textContent = result.submitted
    ? `Uploaded to ${result["collector-address"]}.`
    : `Not uploaded. ${result.not_submitted_reason}`;
}

const filterButton = (verdict, text) =>
  element("button", { type: "button", className: verdict ?? "", onclick: () => applyFilter(verdict) }, text);

function applyFilter(verdict) {
  filter = verdict;
  for (const button of byId("filters").children) button.ariaPressed = String(button.className === (filter ?? ""));
  const wanted = byId("search").value.trim().toLowerCase();
  matching = open.verdicts.filter(
    (row) => (!filter || row.verdict === filter) && subject(row).toLowerCase().includes(wanted),
  );
  byId("no-verdicts").hidden = matching.length > 0;
  byId("verdicts").replaceChildren();
  showMore();
}

function showMore() {
  const list = byId("verdicts");
  const rows = matching.slice(list.childElementCount, list.childElementCount + PAGE_SIZE).map(verdictRow);
  list.append(...rows);
  byId("more").hidden = list.childElementCount >= matching.length;
  return rows;
}

function verdictRow(row) {
  const path = `results/${open.id}/measurements/${row.number}`;
  const details = element("details", {}, element("summary", { className: "finding" }, ...finding(row)));
  details.ontoggle = async () => {
    const found = details.open && (await call(path).catch(report));
    if (found && details.childElementCount === 1) details.append(evidence(row, found));
  };
  return details;
}

function evidence(row, found) {
  const clip = (_, value) =>
    typeof value === "string" && value.length > MAX_RAW_TEXT ? `${value.slice(0, MAX_RAW_TEXT)}… (the download has all of it)` : value;
  const raw = element("pre", { tabIndex: 0 }, JSON.stringify(found.measurement, clip, 2));
  return element(
    "div",
    { className: "evidence" },
    element("h3", {}, `${found.evidence.length ? "Evidence from" : "Measured by"} ${nameOf("nettest", row.nettest)}`),
    element("ul", {}, ...found.evidence.map((line) => element("li", {}, line))),
    element("details", {}, element("summary", {}, "Raw measurement"), raw),
  );
}

async function download() {
  // A plain link streams to disk, but cannot carry a token.
  const path = `results/${open.id}/measurements`;
  const href = sessionStorage.getItem("token") ? URL.createObjectURL(await (await send(path)).blob()) : path;
  element("a", { href, download: `${open.id}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function remove() {
  const { id } = open;
  if (!(await confirmed(byId("confirm-delete")))) return;
  await call(`results/${id}/delete`);
  showList(await call("results"));
  location.replace("#");
}

byId("search").oninput = () => applyFilter(filter);
byId("more").onclick = () => showMore()[0].firstChild.focus();
byId("download").onclick = action(byId("download"), download);
byId("delete").onclick = action(byId("delete"), remove);
addEventListener("hashchange", () => showChosen({ focus: true }));
