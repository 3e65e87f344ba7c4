// The history: its period, its timeline, and the calls and events in it.

import { call, now } from "./daemon.js";
import { badge, byId, html, muted, prose, rows, show } from "./dom.js";
import * as format from "./format.js";
import { Timeline, verdictTones } from "./timeline.js";

const HOUR = 3600e3, DAY = 24 * HOUR, YEAR = 365 * DAY;
// maxRows bounds each list. Zooming in shows the rest.
const maxRows = 100;

// leastSpan is a few of the finest points that the daemon still has from a time.
const leastSpan = (from) => (now() - from < HOUR ? 20e3 : now() - from < 7 * DAY ? 10 * 60e3 : 4 * DAY);

export class Past {
  // report is the latest, or null.
  report = null;
  #timeline = new Timeline(byId("past"), { label: "The history, which + and − zoom", height: 130, onZoom: (from, to) => this.#choose(from, to) });
  // The period is #span long, and ends at #end, or now if that is null.
  #span = HOUR; #end = null;
  #way = "receive";
  #requests = 0; #dueAt = 0;

  constructor() {
    byId("ranges").addEventListener("click", ({ target }) => target.value && this.#choose(now() - 1000 * target.value, now()));
    byId("zoom").addEventListener("click", ({ target }) => this.#move(target.value));
    byId("past").addEventListener("keydown", (event) => {
      const keys = event.shiftKey ? { ArrowLeft: "earlier", ArrowRight: "later" } : {};
      if (!event.ctrlKey && !event.metaKey) this.#move({ ...keys, "+": "in", "=": "in", "-": "out" }[event.key]);
    });
    byId("calls").addEventListener("click", ({ target }) => {
      if (!target.dataset.from) return;
      const from = Number(target.dataset.from), to = Number(target.dataset.to), room = (to - from) / 10;
      this.#choose(from - room, to + room);
      byId("past").focus();
    });
  }

  set way(way) {
    if (way === this.#way) return;
    this.#way = way;
    if (this.report) this.#draw();
  }

  #move(how) {
    const to = this.#end ?? now(), span = this.#span, from = to - span;
    const focus = this.#timeline.cursor ?? (this.#end === null ? to : to - span / 2);
    const scaled = (factor) => [focus - (focus - from) * factor, focus + (to - focus) * factor];
    const period = { in: scaled(0.5), out: scaled(2), earlier: [from - span / 2, to - span / 2], later: [from + span / 2, to + span / 2] }[how];
    if (period) this.#choose(...period);
  }

  #choose(from, to) {
    this.#span = Math.min(Math.max(Math.round((to - from) / 1000) * 1000, leastSpan(from)), YEAR);
    const end = Math.max((from + to + this.#span) / 2, now() - YEAR + this.#span);
    this.#end = end >= now() - 1000 ? null : end;
    this.#load().catch(() => {}); // The next poll says what is wrong.
  }

  // refresh loads the period again if it may have changed.
  async refresh() {
    if (Date.now() >= this.#dueAt) await this.#load();
  }

  async #load() {
    const request = ++this.#requests, to = this.#end ?? now();
    this.#dueAt = 0;
    const report = await call("history", {
      since: new Date(to - this.#span), until: this.#end === null ? undefined : new Date(to), points: Math.round(Math.min(innerWidth, 1200) / 3),
    });
    if (request !== this.#requests) return; // The user has chosen another since.
    this.#dueAt = Date.now() + (this.#span <= HOUR ? 1500 : 15e3);
    this.report = report;
    this.#draw();
  }

  #draw() {
    const report = this.report, from = Date.parse(report.since), to = Date.parse(report.until);
    for (const button of byId("ranges").children) button.setAttribute("aria-pressed", this.#end === null && 1000 * button.value === this.#span);
    const edge = to - from > 8 * DAY ? format.fullDate : (time) => format.when(time, to - from < 600e3 ? format.second : format.minute);
    show(byId("period"), report.enabled ? `${edge(from)} to ${this.#end === null ? "now" : edge(to)}` : prose("It is off: `history = false` keeps only the last five minutes."));
    this.#timeline.set(report, this.#way, from, to);
    show(byId("used"), report.links.map((link) => `${link.name} used ${format.size(link.send.bytes + link.receive.bytes)}. `));
    show(byId("calls"), latest(report.calls, "No calls.", callRow));
    show(byId("events"), latest(report.events, "Nothing happened.", (event) => timed(format.when(event.time, format.second), event.text)));
  }
}

const latest = (items, none, row) => [
  rows(items.slice(-maxRows).reverse(), none, row),
  items.length > maxRows && muted("Choose a shorter period to see earlier ones."),
];

const timed = (time, text) => html("p", { class: "row" }, html("time", { class: "muted" }, time), html("span", {}, text));

function callRow(call) {
  const start = Date.parse(call.start), worse = (field) => Math.max(call.send[field], call.receive[field]);
  return [
    html("p", { class: "row" },
      badge(verdictTones[call.verdict], call.verdict.replace(/^./, (first) => first.toUpperCase())),
      html("span", {}, html("b", {}, format.when(start)), `, ${format.length(call.seconds)}${call.ongoing ? " so far" : ""}`),
      html("button", { class: "end", "data-from": start, "data-to": start + 1000 * call.seconds, "aria-label": `Show the call at ${format.when(start)}` }, "Show")),
    html("p", {}, call.text),
    muted(`Usually ${format.delay(worse("delay_seconds"))} late, at worst ${format.delay(worse("worst_delay_seconds"))}, with ${format.percent(worse("loss"))} lost.`),
    call.moments && html("details", {}, html("summary", {}, "Bad moments"),
      html("ul", {}, call.moments.map((moment) => html("li", {}, timed(format.second(moment.start), `For ${format.length(moment.seconds)}: ${moment.text}`))))),
  ];
}
