// The parts of the page that show one status snapshot.

import { badge, byId, html, muted, prose, rows, show } from "./dom.js";
import * as format from "./format.js";

// A relay's table stops at maxClients rows, and the flows at maxFlows.
const maxClients = 200, maxFlows = 5;
// transferRate is the least traffic that the headline calls a download or an upload.
const transferRate = 100e3;

const pathStates = {
  active: ["good", "Active"], bonded: ["good", "Bonded"], calls: ["call", "Calls"], standby: ["plain", "Standing by"],
  connecting: ["warn", "Connecting"], silent: ["bad", "Silent"], other_relay: ["warn", "Other relay"],
};

const isConnected = (peer) => peer.state === "connected";
const bothWays = (item, field) => item.send[field] + item.receive[field];
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

// stateOf returns the tone and words of the badge at the top.
export function stateOf(status) {
  if (status.role === "relay") return ["good", "Relay"];
  if (status.paused_seconds) return ["warn", "Paused"];
  if (status.direct) return ["warn", "Direct"];
  return isConnected(status.peers[0]) ? ["good", "Connected"] : ["bad", "Not connected"];
}

// noticesOf returns what needs the user's attention, each as a tone, a title and the rest.
export function noticesOf(status) {
  const notices = [], relay = status.role === "client" && status.peers[0];
  if (status.paused_seconds) {
    notices.push(["warn", "The tunnel is paused.", `Traffic and DNS go out directly, unprotected, for up to ${Math.ceil(status.paused_seconds / 60)} min more.`]);
  }
  if (status.direct) notices.push(["warn", "The relay is down.", "Traffic and DNS go out directly, unprotected, until it answers."]);
  for (const portal of status.portals ?? []) {
    notices.push(["warn", `A captive portal is in the way${portal.link ? ` on ${portal.link}` : ""}.`, [
      status.paused_seconds ? "Sign in with another tab." : "Pause the tunnel, then sign in with another tab.",
      portal.sign_in ? [" The network gives this address, which nobody has checked: ", html("code", {}, portal.sign_in)] : " Any http:// page should lead there.",
    ]]);
  }
  if (relay && !isConnected(relay) && !status.portals?.length) {
    notices.push(["bad", "The relay is not connected.", prose(format.sentence(relay.reason || "the tunnel keeps trying"))]);
  }
  for (const plan of status.data_plans ?? []) {
    if (plan.state === "near") notices.push(["warn", `${plan.name} is near its cap.`, `${format.size(plan.cap_bytes - plan.used_bytes)} is left.`]);
    if (plan.state === "reached") notices.push(["bad", `${plan.name} has reached its cap.`, `It carries ${atCap(plan)} until ${format.date(plan.resets_at)}.`]);
  }
  for (const fault of status.degraded ?? []) notices.push([fault.minor ? "plain" : "bad", `Running without ${fault.step}.`, prose(format.sentence(fault.error))]);
  return notices;
}

// headlineOf sums up the present, given the live picture's latest point.
export function headlineOf(status, point) {
  if (status.role === "relay") return `${status.peers.filter(isConnected).length} of ${status.peers.length} clients connected.`;
  const relay = status.peers[0];
  if (status.paused_seconds || status.direct) return "Traffic is going round the tunnel.";
  if (!isConnected(relay)) return "Waiting for the relay.";
  const flows = relay.conversations ?? [], others = flows.filter((flow) => !flow.call_seconds);
  const down = sum(others, (flow) => flow.receive_bits_per_second), up = sum(others, (flow) => flow.send_bits_per_second);
  const speed = html("b", {}, format.rate(Math.max(down, up))), busy = Math.max(down, up) >= transferRate;
  if (point?.call_seconds && others.length < flows.length) {
    return ["Your call lags ", html("b", {}, format.delay(point.call_delay_seconds ?? 0)), busy && [down >= up ? " beside a download at " : " beside an upload at ", speed], "."];
  }
  return busy ? [down >= up ? "Downloading at " : "Uploading at ", speed, ", with no call."] : "The link is quiet.";
}

export function showDetails(status, report) {
  if (status.role === "relay") return show(byId("clients"), clients(status.peers, report));
  const relay = status.peers[0];
  show(byId("links"), rows(relay.paths ?? [], "No link leads to the relay.", (path) => link(path, relay)), lastMove(relay));
  show(byId("flows"), flows(relay.conversations ?? []));
  show(byId("data"), data(status, relay));
}

function link(path, relay) {
  const [tone, state] = path.state === "active" && !isConnected(relay) ? pathStates.connecting : (pathStates[path.state] ?? ["plain", path.state]);
  const queues = format.queues(path.receive.queue, path.send.queue);
  return [
    html("p", { class: "row" }, html("b", {}, path.name), path.metered && badge("warn", "Metered"), html("span", { class: "end" }, badge(tone, state))),
    muted(`↓ ${format.rate(path.receive.actual_bits_per_second)}\u2003↑ ${format.rate(path.send.actual_bits_per_second)}`),
    path.rtt_seconds > 0 && muted(`Round trip ${format.delay(path.rtt_seconds)}, ${format.percent(Math.max(path.send.loss, path.receive.loss))} lost`),
    queues && muted(queues),
  ];
}

const lastMove = ({ last_move: move, multipath_fallback: fallback }) => [
  move && muted(`Moved to ${move.to} ${format.length(move.age_seconds)} ago: ${move.reason}.`),
  fallback && muted(format.sentence(fallback)),
];

function flows(conversations) {
  const speed = (flow) => Math.max(flow.send_bits_per_second, flow.receive_bits_per_second);
  const fastest = Math.max(1, ...conversations.map(speed));
  return rows(conversations.slice(0, maxFlows), "Nothing is moving.", (flow) => {
    const remote = flow.remote.replace(/:0$/, "");
    return [
      html("p", { class: "row" },
        flow.call_seconds > 0 && badge("call", "Call"),
        html("span", { class: "clip", title: `${flow.protocol} ${flow.local} to ${remote}` }, remote),
        html("span", { class: "end muted" }, `${flow.receive_bits_per_second >= flow.send_bits_per_second ? "↓" : "↑"} ${format.rate(speed(flow))}`)),
      html("progress", { class: flow.call_seconds ? "call" : undefined, max: fastest, value: speed(flow), "aria-hidden": true }),
    ];
  });
}

const atCap = (plan) => (plan.at_cap === "calls" ? "only calls" : "nothing");

function data(status, relay) {
  const plans = status.data_plans ?? [];
  return html("ul", { class: "rows" },
    plans.map((plan) => html("li", {},
      html("p", { class: "row" }, html("b", {}, plan.name),
        html("span", { class: "end" }, format.size(plan.used_bytes), plan.cap_bytes > 0 && ` of ${format.size(plan.cap_bytes)}`)),
      plan.cap_bytes > 0 && html("progress", {
        class: { near: "warn", reached: "bad" }[plan.state], max: plan.cap_bytes, value: plan.used_bytes, "aria-label": `Share of the cap of ${plan.name}`,
      }),
      muted(`Resets on ${format.date(plan.resets_at)}. `, plan.cap_bytes > 0 ? `At the cap it carries ${atCap(plan)}.` : "It has no cap."))),
    html("li", {},
      html("p", { class: plans.length ? undefined : "amount" }, html("b", {}, format.size(bothWays(relay, "bytes")))),
      muted(`through the tunnel since it started, ${format.length(status.uptime_seconds)} ago.`, !plans.length && " No link has a cap.")));
}

// clients also gives each one's use in the period of the history's report.
function clients(peers, report) {
  if (!peers.length) return rows([], "None yet. Add one with `sudo sprouttunnel peer add NAME`.");
  const used = new Map(report?.clients.map((client) => [client.name, bothWays(client, "bytes")]));
  const shown = peers.toSorted((a, b) => isConnected(b) - isConnected(a)).slice(0, maxClients);
  const optional = { class: "optional" };
  return [
    html("table", {},
      html("thead", {}, html("tr", {}, html("th", {}, "Name"), html("th", {}, "State"), html("th", optional, "Download"), html("th", optional, "Upload"),
        html("th", optional, "Round trip"), html("th", {}, "Used in the period below"))),
      html("tbody", {}, shown.map((peer) => html("tr", {},
        html("th", { scope: "row" }, peer.name),
        html("td", { title: peer.refusal ?? peer.reason ?? peer.endpoint }, isConnected(peer) ? badge("good", "Connected") : badge("plain", "Waiting")),
        html("td", optional, format.rate(peer.send.actual_bits_per_second)),
        html("td", optional, format.rate(peer.receive.actual_bits_per_second)),
        html("td", optional, isConnected(peer) && peer.rtt_seconds ? format.delay(peer.rtt_seconds) : "–"),
        html("td", {}, format.size(used.get(peer.name) ?? 0)))))),
    peers.length > shown.length && muted(prose(`And ${peers.length - shown.length} more, which \`sprouttunnel status\` lists.`)),
  ];
}
