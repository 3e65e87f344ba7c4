// Polls the daemon, and wires the controls.

import { call, now } from "./daemon.js";
import { examine } from "./doctor.js";
import { badge, byId, html, prose, show } from "./dom.js";
import * as format from "./format.js";
import { Past } from "./past.js";
import { headlineOf, noticesOf, showDetails, stateOf } from "./present.js";
import { closeSpeedTest, runSpeedTest } from "./speedtest.js";
import { Timeline } from "./timeline.js";

const liveSpan = 60e3, pollInterval = 1000;
const settings = ["profile", "multipath"];

const live = new Timeline(byId("live"), { label: "The last minute", height: 170 });
const past = new Past();

// status and recent are the latest answers, and failure why there are no newer ones.
let status = null, recent = null, failure = null;
// refusal is why the user's last action failed, and acting is set during one.
let refusal = null, acting = false;
let direction = "down";

const failures = {
  stopped: ["Stopped", "SproutTunnel is not running.", "Start it with `sudo systemctl start sprouttunnel`. This page will carry on by itself."],
  closed: ["Dashboard closed", "The dashboard command has ended.", "Run `sprouttunnel dashboard` again for a new page."],
};

function draw() {
  let state, notices;
  if (failure) {
    const [word, title, advice] = failures[failure.kind] ?? ["No answer", "The daemon does not answer.", format.sentence(failure.message)];
    [state, notices] = [["bad", word], [["bad", title, prose(advice)]]];
  } else {
    [state, notices] = [stateOf(status), noticesOf(status)];
    if (recent.notice) notices.push(["warn", "History", recent.notice]);
    if (refusal) notices.push(["bad", "That did not work.", prose(format.sentence(refusal.message))]);
    drawDaemon();
  }
  document.title = `${state[1]} – SproutTunnel`;
  document.body.classList.toggle("is-stale", Boolean(failure));
  byId("controls").disabled = Boolean(failure);
  if (failure) show(byId("headline"), "No news from the tunnel.");
  show(byId("state"), badge(...state));
  show(byId("notices"), notices.map(([tone, title, text]) => html("div", { class: `notice ${tone}` }, html("p", {}, html("strong", {}, title), " ", text))));
}

function drawDaemon() {
  const isRelay = status.role === "relay";
  document.body.classList.add("has-status");
  document.body.classList.toggle("is-relay", isRelay);
  // A client's download is what its relay sends.
  const way = (direction === "down") === isRelay ? "send" : "receive";
  const to = Math.floor(Date.parse(recent.until) / 1000) * 1000;
  live.set(recent, way, to - liveSpan, to);
  past.way = way;
  show(byId("headline"), headlineOf(status, recent.total.points?.at(-1)));
  showDetails(status, past.report);
  if (isRelay || acting) return;
  show(byId("pause"), status.paused_seconds ? "Resume" : "Pause");
  for (const name of settings) {
    // Setting the value of an open list would undo the user's half-made choice.
    const inForce = status.peers[0][name], list = byId(name);
    if (inForce && list.dataset.inForce !== inForce) list.value = list.dataset.inForce = inForce;
  }
}

async function setUp() {
  const setup = await call("setup");
  for (const name of settings) show(byId(name), setup[name].map((choice) => html("option", {}, choice)));
  document.body.classList.toggle("is-demo", setup.demo);
}

async function refresh() {
  const wasAway = !status || failure;
  try {
    if (!status) await setUp();
    [status, recent] = await Promise.all([call("status"), call("history", { since: new Date(now() - liveSpan), points: 100 }), past.refresh()]);
    failure = null;
    if (wasAway) examine();
  } catch (error) {
    failure = error;
  }
  draw();
}

async function poll() {
  const started = performance.now();
  try {
    if (!document.hidden || !status) await refresh();
  } finally {
    // Ask just after the daemon's next sample, and less often if answers are slow, as a crowded relay's are.
    const rest = Math.min(3 * (performance.now() - started), 10e3);
    setTimeout(poll, rest + pollInterval - ((now() + rest - 100) % pollInterval));
  }
}

let actions = Promise.resolve();

// act runs the user's actions in order, since each arrow key on a list is one.
function act(name, request) {
  actions = actions.then(async () => {
    [acting, refusal] = [true, null];
    await call(name, request).catch((error) => {
      refusal = error;
      for (const setting of settings) delete byId(setting).dataset.inForce;
    });
    acting = false;
    await refresh();
  });
}

byId("pause").addEventListener("click", () => act(status.paused_seconds ? "resume" : "pause"));
for (const name of settings) byId(name).addEventListener("change", ({ target }) => act("tune", { [name]: target.value }));
byId("speedtest").addEventListener("click", runSpeedTest);
byId("test-close").addEventListener("click", closeSpeedTest);
byId("examine").addEventListener("click", examine);
byId("direction").addEventListener("click", ({ target, currentTarget }) => {
  if (!target.value) return;
  direction = target.value;
  for (const button of currentTarget.children) button.setAttribute("aria-pressed", button === target);
  if (status) draw();
});
poll();
