// The speed test: its progress, and then its result.

import { call } from "./daemon.js";
import { byId, html, muted, prose, show } from "./dom.js";
import * as format from "./format.js";

// running stops the test in progress, and is null between tests.
let running = null;

export async function runSpeedTest() {
  if (running) return;
  setRunning(new AbortController());
  const { signal } = running;
  byId("test").hidden = false;
  showProgress({ phase: "Starting", done: 0 });
  try {
    const { result } = await call("speedtest", {}, { onItem: showProgress, signal });
    show(byId("test-summary"), result.summary);
    show(byId("test-body"), table(result), notes(result));
  } catch (failure) {
    show(byId("test-summary"), signal.aborted ? "The test was stopped." : prose(format.sentence(`the test failed: ${failure.message}`)));
    show(byId("test-body"));
  }
  setRunning(null);
}

// closeSpeedTest stops the test, or puts its result away.
export function closeSpeedTest() {
  if (running) return running.abort();
  byId("test").hidden = true;
  byId("speedtest").focus();
}

function setRunning(controller) {
  running = controller;
  byId("speedtest").setAttribute("aria-disabled", Boolean(running));
  show(byId("test-close"), running ? "Stop" : "Close");
}

function showProgress(update) {
  show(byId("test-summary"), format.sentence(update.phase).replace(/\.$/, "…"));
  show(byId("test-body"),
    html("progress", { value: update.done, "aria-label": "The test's progress" }),
    update.max_bytes > 0 && muted(`It may use up to ${format.size(update.max_bytes)}.`));
}

const speed = (transfer) => transfer && format.rate(transfer.bits_per_second);
const lag = (transfer) => transfer && `${transfer.delay_still_rising ? "over " : ""}${format.delay(transfer.call_delay_seconds)}`;

const measures = [
  ["Download", (half) => speed(half.download)],
  ["Upload", (half) => speed(half.upload)],
  ["A call's delay, alone", (half) => half.idle_delay_seconds && format.delay(half.idle_delay_seconds)],
  ["Beside the download", (half) => lag(half.download)],
  ["Beside the upload", (half) => lag(half.upload)],
];

const table = (result) => html("table", {},
  html("thead", {}, html("tr", {}, html("th", {}, result.link), html("th", {}, "Without the tunnel"), html("th", {}, "With it"))),
  html("tbody", {}, measures.map(([label, read]) =>
    html("tr", {}, html("th", { scope: "row" }, label), html("td", {}, read(result.direct) || "–"), html("td", {}, html("b", {}, read(result.tunnel) || "–"))))));

const notes = ({ direct, tunnel, seconds, used_bytes: used, download_queue: down, upload_queue: up }) => [
  format.queues(down, up) && muted(format.queues(down, up)),
  direct.failure && muted("Without the tunnel: ", prose(direct.failure)),
  tunnel.failure && muted("With it: ", prose(tunnel.failure)),
  muted(`The test took ${format.length(seconds)} and ${format.size(used)}.`,
    [direct, tunnel].some((half) => half.download?.cut_short || half.upload?.cut_short) && " Its data limit cut a transfer short."),
];
