// Doctor's findings.

import { call } from "./daemon.js";
import { badge, byId, html, muted, prose, rows, show } from "./dom.js";
import * as format from "./format.js";

const levels = { FAIL: ["bad", "Fault"], warn: ["warn", "Warning"], ok: ["good", "OK"], skip: ["plain", "Skipped"] };

const row = (finding) => [
  html("p", { class: "row" }, badge(...(levels[finding.level] ?? ["plain", finding.level])), html("span", {}, html("b", {}, finding.check), ": ", prose(finding.what))),
  finding.fix && muted("Fix: ", prose(finding.fix)),
];

const count = (n, noun) => `${n || "no"} ${noun}${n === 1 ? "" : "s"}`;

let examining = false;

export async function examine() {
  if (examining) return;
  byId("examine").setAttribute("aria-disabled", (examining = true));
  show(byId("verdict"), "Checking…");
  try {
    const findings = await call("doctor"), at = (...wanted) => findings.filter((finding) => wanted.includes(finding.level));
    const faults = at("FAIL"), warnings = at("warn"), rest = at("ok", "skip");
    show(byId("verdict"), format.sentence(`${count(faults.length, "fault")} and ${count(warnings.length, "warning")} at ${format.minute(Date.now())}`));
    show(byId("findings"),
      faults.length + warnings.length > 0 && rows([...faults, ...warnings], "", row),
      rest.length > 0 && html("details", {}, html("summary", {}, count(rest.length, "other check")), rows(rest, "", row)));
  } catch (failure) {
    show(byId("verdict"), prose(format.sentence(`cannot check: ${failure.message}`)));
    show(byId("findings"));
  }
  byId("examine").setAttribute("aria-disabled", (examining = false));
}
