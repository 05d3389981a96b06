// The node's figures and tables.

import { call, save } from "/api.js";
import { browseButton } from "/browser.js";
import { machineName, machineText, machineView } from "/machines.js";
import { swatch } from "/transfers.js";
import { Rates, button, byId, copyable, count, draw, duration, el, size, table } from "/view.js";

const SHOWN_PINS = 200;
const PIN_KINDS = { direct: "one block only", request: "for the pinning service" };
const HISTORY_POINTS = 60;
const SHOWN_BUCKETS = 10;
const BUCKET_PIXELS = 56;

const [nodeRates, peerRates] = [new Rates(), new Rates()];
const histories = { sent: Array(HISTORY_POINTS).fill(0), received: Array(HISTORY_POINTS).fill(0) };

export function showStatus(node) {
  const swarm = node.private ? "Private swarm" : node.public ? "Public network" : "Open swarm";
  Object.assign(byId("swarm"), { textContent: swarm, hidden: false });
  draw(byId("identity"), [node.addrs, node.name], () => ["This node ", machineView(node.peer_id, node.addrs[0])]);
  byId("stored").textContent = size(node.used_bytes);
  const limit = node.quota_bytes;
  Object.assign(byId("quota"), { hidden: !limit, value: limit ? node.used_bytes / limit : 0 });
  byId("stored-detail").textContent = limit ? `of ${size(limit)}` : `${count(node.blocks, "block")}, no quota`;
  byId("peer-count").textContent = node.peers;
  const backlog = node.announce_backlog ? ` · ${node.announce_backlog} to announce` : "";
  const relayed = node.relayed_peers ? `${node.relayed_peers} relayed · ` : "";
  byId("peers-detail").textContent = `${relayed}up for ${duration(node.uptime)}${backlog}`;
  byId("pin-count").textContent = node.pins > SHOWN_PINS ? `the newest ${SHOWN_PINS} of ${node.pins}` : "";

  for (const [way, rate] of nodeRates.next([["sent", node.sent_bytes], ["received", node.received_bytes]])) {
    byId(`${way}-rate`).textContent = `${size(rate)}/s`;
    byId(`${way}-total`).textContent = `${size(node[`${way}_bytes`])} in all`;
    const history = (histories[way] = [...histories[way].slice(1), rate]);
    const peak = Math.max(1, ...history);
    const points = history.map((value, x) => `${x + 1},${19 - (19 * value) / peak}`);
    byId(`${way}-history`).setAttribute("points", `1,20 ${points.join(" ")} ${HISTORY_POINTS},20`);
  }
}

export function showPeers({ peers }) {
  const totals = peers.flatMap((peer) => ["sent", "received"].map((way) => [way + peer.id, peer[`${way}_bytes`]]));
  const rates = peerRates.next(totals);
  const rate = (way) => (peer) => (rates.get(way + peer.id) ? `${size(rates.get(way + peer.id))}/s` : "–");
  const columns = [
    ["Peer", (peer) => [swatch(peer.id), machineView(peer.id)]],
    ["Path", (peer) => Object.assign(el("span", peer.relayed ? "relayed" : "direct"), { title: peer.advice })],
    ["Address", (peer) => Object.assign(el("code", peer.addr), { title: peer.agent }), "stretch"],
    ["Round trip", (peer) => (peer.rtt === null ? "–" : `${(peer.rtt * 1000).toFixed(1)} ms`), "number"],
    ["Receiving", rate("received"), "number"],
    ["Sending", rate("sent"), "number"],
    ["Received", (peer) => size(peer.received_bytes), "number"],
  ];
  const advices = [...new Set(peers.map((peer) => peer.advice).filter(Boolean))];
  const none = "No peer is connected. In a terminal, “shoal doctor” says what to try.";
  draw(byId("peers"), [peers, [...rates]], () => [table(peers, columns, none), ...advices.map((text) => el("p", el("small", `Relayed: ${text}`)))]);
}

export async function loadPins() {
  const { pins } = await call("pin/ls", { newest: SHOWN_PINS });
  const label = (pin) => pin.name || pin.cid;
  const unpin = async (pin) => {
    if (!confirm(`Unpin ${label(pin)}? It may then be removed from this node.`)) return;
    await call("pin/rm", { cid: pin.wrapper ?? pin.cid }).finally(loadPins);
  };
  const kind = (pin) => (pin.kind in PIN_KINDS ? el("small", ` ${PIN_KINDS[pin.kind]}`) : "");
  const lapse = (pin) => (pin.expires ? el("small", ` until ${new Date(pin.expires * 1000).toLocaleString()}`) : "");
  const columns = [
    ["Name", (pin) => [pin.name || el("small", "unnamed"), kind(pin), lapse(pin)], "stretch"],
    ["CID", (pin) => copyable(pin.cid)],
    ["Size", (pin) => size(pin.size), "number"],
    ["", (pin) => [
      browseButton(pin.cid, label(pin)),
      button("Save", `Save ${label(pin)}`, () => save(pin.cid, pin.name)),
      button("Unpin", `Unpin ${label(pin)}`, () => unpin(pin)),
    ]],
  ];
  draw(byId("pins"), pins, () => table(pins.toReversed(), columns, "Nothing is pinned yet."));
}

export function showRouting({ tables }) {
  const names = tables.flatMap((each) => each.buckets.flat().map(machineName));
  draw(byId("routing"), [tables, names], () => tables.map(routingView));
}

function routingView({ name, serving, buckets, provider_records }) {
  const rows = Array.from({ length: SHOWN_BUCKETS }, (_, bits) => buckets[bits] ?? []);
  rows.push(buckets.slice(SHOWN_BUCKETS).flat());
  const fullest = Math.max(1, ...rows.map((peers) => peers.length));
  const bars = rows.map((peers, bits) => {
    const bar = el(peers.length ? "i" : "i.none");
    bar.style.height = `${(BUCKET_PIXELS * peers.length) / fullest}px`;
    const item = el("li", el("b", peers.length || ""), bar, bits < SHOWN_BUCKETS ? bits : `${bits}+`);
    return Object.assign(item, { title: peers.map(machineText).join("\n") });
  });
  const facts = [count(buckets.flat().length, "peer"), serving ? count(provider_records, "record") : "client only"];
  return el(
    "div",
    el("p", `${name.toUpperCase()} `, el("small", facts.join(" · "))),
    el("ul.buckets", bars),
    el("small", "Peers by the leading bits they share with this node"),
  );
}
