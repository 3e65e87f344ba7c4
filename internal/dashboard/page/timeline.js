// A Timeline draws a report: the forecast and what the link delivered, and the call's delay under them.

import { html, show, svg } from "./dom.js";
import * as format from "./format.js";

const margin = { left: 66, right: 6, top: 8 };
const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
const tickSteps = [
  ...[1, 5, 10, 15, 30].map((n) => n * SECOND), ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR), ...[1, 2, 7, 14, 30, 61, 122, 183].map((n) => n * DAY),
];
// lateDelay is where the daemon starts to count a call as bad.
const lateDelay = 0.25;
export const verdictTones = { good: "good", fair: "warn", bad: "bad" };

const inCall = (field) => (point) => (point.call_seconds ? (point[field] ?? 0) : undefined);
const whileBusy = (value) => (point) => (point.busy_seconds ? value(point) : undefined);

// whileBusyOnly leaves the idle time out of a period's rates, as it is out of the other means.
function whileBusyOnly(total) {
  const busy = (way) => ({ ...way, actual_bits_per_second: total.busy_seconds ? (8 * way.bytes) / total.busy_seconds : 0 });
  return { ...total, send: busy(total.send), receive: busy(total.receive) };
}

// panelsFor lists the series to draw for "send" or "receive". A value of undefined leaves a gap.
function panelsFor(way, isRelay) {
  const actual = { name: "actual", label: "Delivered", area: true, line: true, value: (p) => p[way].actual_bits_per_second };
  const forecast = { name: "forecast", label: "Forecast", line: true, value: whileBusy((p) => p[way].forecast_bits_per_second) };
  if (isRelay) return [{ unit: format.rate, least: 1e5, share: 1, series: [{ ...actual, label: "All clients" }] }];
  return [
    { unit: format.rate, least: 1e5, share: 1, series: [{ ...actual, label: way === "send" ? "Sent" : "Delivered" }, forecast] },
    {
      unit: format.delay, least: 0.1, share: 0.62, limit: lateDelay,
      series: [
        { name: "delay", label: "Call's delay", line: true, value: inCall("call_delay_seconds") },
        { name: "worst", label: "At worst", area: true, value: inCall("worst_call_delay_seconds") },
        { name: "queue", label: "Carrier's queue", line: true, value: whileBusy((p) => p[way].queue_delay_seconds) },
      ],
    },
  ];
}

// roundUp returns the least round number that is not under value, and whose half is round too.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10].find((n) => n * power >= value * 0.9999);
}

export class Timeline {
  #root; #height; #onZoom;
  #view = null;
  // These are times: the one being read, and where a drag began.
  #cursor = null; #dragFrom = null;

  // onZoom, if given, hears the period that the user drags across.
  constructor(root, { label, height, onZoom }) {
    this.#root = root;
    this.#height = height;
    this.#onZoom = onZoom;
    root.tabIndex = 0;
    root.setAttribute("role", "group");
    root.setAttribute("aria-label", `${label}. The arrow keys read its figures.`);
    root.addEventListener("pointerdown", (event) => this.#press(event));
    root.addEventListener("pointermove", (event) => this.#read(this.#timeAt(event)));
    root.addEventListener("pointerup", (event) => this.#release(event));
    root.addEventListener("keydown", (event) => this.#key(event));
    for (const type of ["pointerleave", "pointercancel", "blur"]) {
      root.addEventListener(type, () => {
        this.#dragFrom = null;
        this.#read(null);
      });
    }
    new ResizeObserver(() => requestAnimationFrame(() => this.#draw())).observe(root);
  }

  // set takes a report, the direction to show, and the times at the two edges.
  set(report, way, from, to) {
    const points = (report.total.points ?? []).map((point) => ({ ...point, time: Date.parse(point.time) }));
    this.#view = { report, points, from, to, step: report.step_seconds * SECOND, panels: panelsFor(way, report.role === "relay") };
    this.#draw();
  }

  get #plotWidth() { return Math.max(this.#root.clientWidth - margin.left - margin.right, 1); }

  #x(time) {
    const { from, to } = this.#view;
    return Math.round(10 * (margin.left + this.#plotWidth * Math.min(Math.max((time - from) / (to - from), 0), 1))) / 10;
  }

  #timeAt(event) {
    if (!this.#view) return null;
    const share = (event.clientX - this.#root.getBoundingClientRect().left - margin.left) / this.#plotWidth;
    return this.#view.from + Math.min(Math.max(share, 0), 1) * (this.#view.to - this.#view.from);
  }

  #end(point) { return point.time + Math.max(this.#view.step, point.busy_seconds * SECOND); }

  #read(time) {
    this.#cursor = time;
    this.#draw();
  }

  #press(event) {
    if (!this.#onZoom || event.button !== 0 || !event.target.closest("svg")) return;
    this.#dragFrom = this.#timeAt(event);
    this.#root.setPointerCapture(event.pointerId);
  }

  #release(event) {
    const from = this.#dragFrom, to = this.#timeAt(event);
    this.#dragFrom = null;
    if (from !== null && Math.abs(this.#x(to) - this.#x(from)) > 8) this.#onZoom(Math.min(from, to), Math.max(from, to));
    this.#draw();
  }

  #key(event) {
    const times = this.#view?.points.map((point) => point.time) ?? [];
    const next = {
      ArrowLeft: times.findLast((time) => time < (this.#cursor ?? Infinity)),
      ArrowRight: times.find((time) => time > (this.#cursor ?? -Infinity)),
      Home: times[0], End: times.at(-1), Escape: null,
    }[event.key];
    if (next === undefined || event.shiftKey || event.altKey) return;
    event.preventDefault();
    this.#read(next);
  }

  // cursor is the time that the user points at, or null.
  get cursor() { return this.#cursor; }

  // #shown is the point that the legends describe: the one under the cursor, or else the present or the whole period.
  #shown() {
    const { points, report, from, to } = this.#view;
    if (this.#cursor === null) return this.#onZoom ? whileBusyOnly(report.total) : points.findLast((point) => this.#end(point) >= to - SECOND);
    const reach = (4 * (to - from)) / this.#plotWidth;
    const distance = (point) => Math.max(point.time - this.#cursor, this.#cursor - this.#end(point) + 1, 0);
    return points.filter((point) => distance(point) <= reach).sort((a, b) => distance(a) - distance(b))[0];
  }

  #draw() {
    if (!this.#view) return;
    const { panels, step } = this.#view, shown = this.#shown();
    const time = shown?.time ?? this.#cursor;
    let caption = this.#onZoom ? "Averages, without idle time. Drag to zoom." : "";
    if (this.#cursor !== null) caption = step >= DAY ? format.fullDate(time) : format.when(time, step < MINUTE ? format.second : format.minute);
    show(this.#root, panels.map((panel, i) => [
      html("p", { class: "legend", "aria-live": this.#cursor === null ? undefined : "polite" },
        panel.series.map((series) => {
          const value = shown && series.value(shown);
          return html("span", { class: `key ${series.name}` }, `${series.label} `, html("b", {}, value === undefined ? "–" : panel.unit(value)));
        }),
        i === 0 && html("span", { class: this.#cursor === null ? "end optional" : "end" }, caption)),
      this.#plot(panel, i === panels.length - 1),
    ]));
  }

  #plot(panel, isLast) {
    const { points, report } = this.#view, width = this.#root.clientWidth;
    const bottom = margin.top + Math.round(this.#height * panel.share * (width < 560 ? 0.75 : 1));
    const top = roundUp(Math.max(panel.least, ...panel.series.flatMap((series) => points.map((point) => series.value(point) ?? 0))));
    const y = (value) => Math.round(10 * (bottom - (value / top) * (bottom - margin.top))) / 10;
    const across = (name, value) => svg("line", { class: name, x1: margin.left, x2: width - margin.right, y1: y(value), y2: y(value) });
    const strip = isLast && this.#onZoom ? 14 : 0;
    const cursor = this.#cursor === null ? null : this.#x(this.#cursor), drag = this.#dragFrom === null ? null : this.#x(this.#dragFrom);
    return svg("svg", { width, height: bottom + strip + (isLast ? 22 : 6), role: "img", "aria-label": panel.series.map((s) => s.label).join(", ") },
      [0, top / 2, top].map((value) => [
        across("grid", value),
        svg("text", { x: margin.left - 8, y: y(value) + 4, "text-anchor": "end" }, value ? panel.unit(value).replace(".0 ", " ") : "0"),
      ]),
      svg("g", {}, panel.series.map((series) => this.#paths(series, y))),
      svg("g", {}, panel.limit < top && across("late", panel.limit)),
      svg("g", {}, isLast && this.#ticks(bottom + strip + 16)),
      svg("g", {}, strip > 0 && this.#marks(report, bottom + 4)),
      cursor !== null && svg("line", { class: "cursor", x1: cursor, x2: cursor, y1: margin.top, y2: bottom }),
      cursor !== null && drag !== null &&
        svg("rect", { class: "selection", x: Math.min(cursor, drag), width: Math.abs(cursor - drag), y: margin.top, height: bottom - margin.top }));
  }

  // #paths draws each run of points that follow one another, so idle time stays empty.
  #paths(series, y) {
    const runs = [];
    let end = -Infinity;
    for (const point of this.#view.points) {
      const value = series.value(point);
      if (value === undefined) continue;
      if (point.time > end + this.#view.step / 2) runs.push([[this.#x(point.time), y(value)]]);
      else runs.at(-1).pop();
      end = this.#end(point);
      runs.at(-1).push([this.#x((point.time + end) / 2), y(value)], [this.#x(end), y(value)]);
    }
    const line = (run) => `M${run.join("L")}`;
    return [
      series.area && svg("path", { class: `area ${series.name}`, d: runs.map((run) => `${line(run)}V${y(0)}H${run[0][0]}Z`).join("") }),
      series.line && svg("path", { class: `line ${series.name}`, d: runs.map(line).join("") }),
    ];
  }

  #ticks(y) {
    const { from, to } = this.#view;
    const step = tickSteps.find((s) => (s / (to - from)) * this.#plotWidth >= (s < MINUTE ? 80 : 64)) ?? tickSteps.at(-1);
    const zone = new Date(to).getTimezoneOffset() * MINUTE;
    const label = step >= DAY ? (time) => format.date(time + 2 * HOUR) : step >= MINUTE ? format.minute : format.second;
    const ticks = [];
    for (let time = Math.ceil((from - zone) / step) * step + zone; time <= to; time += step) {
      const x = this.#x(time);
      if (x < this.#root.clientWidth - 36) ticks.push(svg("text", { x, y, "text-anchor": "middle" }, label(time)));
    }
    return ticks;
  }

  // #marks draws each call as a bar in its verdict's colour, and each event as a dot.
  #marks(report, y) {
    return [
      report.calls.map((call) => {
        const start = Date.parse(call.start), x = this.#x(start), width = Math.max(this.#x(start + call.seconds * SECOND) - x, 3);
        return svg("rect", { class: `mark ${verdictTones[call.verdict]}`, x, y, width, height: 4, rx: 2 }, svg("title", {}, `A ${call.verdict} call. ${call.text}`));
      }),
      report.events.map((event) => svg("circle", { class: "mark plain", cx: this.#x(Date.parse(event.time)), cy: y + 9, r: 2.5 }, svg("title", {}, event.text))),
    ];
  }
}
