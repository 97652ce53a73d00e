// How verdicts look, in a run's progress and in a result.

import { element, nameOf } from "./common.js";

// Worst first.
export const VERDICTS = {
  blocked: "Blocked",
  anomaly: "Suspicious",
  down: "Site down",
  unknown: "Unclear",
  skipped: "Not run",
  ok: "OK",
};

const badge = (verdict, text) => element("span", { className: `badge ${verdict}` }, text);

export const tally = (counts) => Object.keys(VERDICTS).filter((verdict) => counts[verdict]);

export const counted = (counts, verdict) => `${counts[verdict].toLocaleString()} ${VERDICTS[verdict]}`;

export const badges = (counts) => tally(counts).map((verdict) => badge(verdict, counted(counts, verdict)));

export const subject = (row) => row.input ?? nameOf("nettest", row.nettest);

// A URL's host stands out from the rest of it.
function subjectParts(row) {
  const [, scheme, host, rest] = subject(row).match(/^(https?:\/\/)(\[.*?\]|[^/:?#]*)(.*)$/s) ?? [];
  if (!host) return [element("strong", {}, subject(row))];
  return [scheme, element("strong", {}, host), element("wbr", {}), rest];
}

export const finding = (row) => [
  badge(row.verdict, VERDICTS[row.verdict]),
  element("span", {}, element("bdi", {}, ...subjectParts(row)), element("small", {}, row.summary)),
];

export function headline({ counts, measured }) {
  const { blocked = 0, anomaly = 0, unknown = 0, skipped = 0 } = counts;
  const some = (number) => `${number.toLocaleString()} of ${measured.toLocaleString()} test${measured > 1 ? "s" : ""}`;
  if (!measured) return "Nothing was measured.";
  if (blocked) return `Blocking showed in ${some(blocked)}.`;
  if (anomaly) return `Something suspicious showed in ${some(anomaly)}.`;
  if (unknown + skipped === measured) return "Nothing could be learnt about this network.";
  return unknown + skipped ? `No blocking showed, but ${some(unknown + skipped)} gave no answer.` : "No blocking showed.";
}

export const shares = (counts) =>
  tally(counts).map((verdict) => {
    const share = element("span", { className: verdict });
    share.style.flexGrow = counts[verdict];
    return share;
  });
