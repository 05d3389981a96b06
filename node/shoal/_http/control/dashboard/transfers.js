// Fetches, each with a map of its blocks coloured by where they came from.

import { call } from "/api.js";
import { machineName, machineText, machineView } from "/machines.js";
import { Rates, button, byId, count, draw, duration, el, size } from "/view.js";

const MAX_CELLS = 512;
const MAX_REMEMBERED_NAMES = 10_000;
const COLOURS = ["#19b3a4", "#5b84f0", "#f0a030", "#dd5f9e", "#8fbf3c", "#9b6fe8", "#e8684a", "#3fb2e8"];
const LOCAL_COLOUR = "#8696a1";

const colours = new Map([["local", LOCAL_COLOUR]]);
const rates = new Rates();
const [names, views] = [new Map(), new Map()];

function painted(element, source) {
  if (source && !colours.has(source)) colours.set(source, COLOURS[(colours.size - 1) % COLOURS.length]);
  if (source) element.style.setProperty("--source", colours.get(source));
  return element;
}

// A peer has the same colour wherever it appears.
export const swatch = (source) => painted(el("i.swatch"), source);

// The node labels a transfer by its CID if it knows no name. The page may have seen one in a listing.
export function rememberName(cid, name) {
  names.delete(cid);
  names.set(cid, name);
  if (names.size > MAX_REMEMBERED_NAMES) names.delete(names.keys().next().value);
}

// A transfer keeps its element from one poll to the next. If its button were replaced, a click
// could be lost, or the keyboard's focus could pass to the button of another transfer.
export function showTransfers({ transfers, active }) {
  const list = byId("transfer-list");
  const speeds = rates.next(transfers.map((transfer) => [transfer.id, transfer.fetched_bytes]));
  const hadFocus = list.contains(document.activeElement);
  for (const [id, view] of views) {
    if (speeds.has(id)) continue;
    view.element.remove();
    views.delete(id);
  }
  for (const transfer of transfers) {
    if (!views.has(transfer.id)) views.set(transfer.id, new TransferView(transfer.id, list));
    views.get(transfer.id).update({ ...transfer, rate: speeds.get(transfer.id) });
  }
  if (hadFocus && !list.contains(document.activeElement)) list.focus({ preventScroll: true });
  const more = active - transfers.filter((transfer) => transfer.active).length;
  const note = more ? `and ${more} more` : transfers.length ? "" : "Nothing is being fetched.";
  Object.assign(byId("transfers-note"), { textContent: note, hidden: !note });
}

class TransferView {
  #label = el("span");
  #summary = el("small");
  #map = el("div");
  #legend = el("div");
  #cancel;

  constructor(id, list) {
    this.#cancel = button("Cancel", "", () => call("transfers/cancel", { id }));
    this.element = el("div.transfer", el("p", this.#label, this.#summary, this.#cancel), this.#map, this.#legend);
    list.append(this.element);
  }

  update(transfer) {
    const label = names.get(transfer.label) ?? transfer.label;
    draw(this.#label, label, () => label);
    this.#summary.textContent = summary(transfer);
    this.#cancel.ariaLabel = `Cancel the transfer of ${label}`;
    if (!transfer.active) this.#cancel.remove();
    draw(this.#map, [transfer.sources, transfer.legend.map(machineName)], () => blockMap(transfer));
    const sourceNames = Object.keys(transfer.peers).map(machineName);
    draw(this.#legend, [transfer.peers, transfer.relayed, transfer.legend, sourceNames], () => legendView(transfer));
  }
}

function legendView(transfer) {
  const path = (peer) => (transfer.relayed.includes(peer) ? "relayed" : "direct");
  const legend = Object.entries(transfer.peers)
    .sort(([, a], [, b]) => b - a)
    .map(([peer, bytes]) => el("li", swatch(peer), machineView(peer), " ", el("small", `${size(bytes)}, ${path(peer)}`)));
  if (transfer.legend.includes("local")) legend.push(el("li", swatch("local"), el("small", "held already")));
  return el("ul.legend", legend);
}

function summary({ active, cancelled, done_bytes, total_bytes, fetched_bytes, waiting_for, rate, peers }) {
  const parts = [total_bytes ? `${size(done_bytes)} of ${size(total_bytes)}` : size(fetched_bytes)];
  if (cancelled) parts.push("cancelled");
  else if (!active) parts.push(done_bytes >= total_bytes ? "done" : "stopped");
  else if (waiting_for) parts.push(`waiting: ${waiting_for}`);
  else if (rate) parts.push(`${size(rate)}/s`);
  if (active && rate && total_bytes > done_bytes) parts.push(`${duration((total_bytes - done_bytes) / rate)} left`);
  return [...parts, count(Object.keys(peers).length, "source")].join(" · ");
}

function blockMap({ sources, legend }) {
  const step = Math.ceil(sources.length / MAX_CELLS);
  const tooltip = (source) => (source === "local" ? "held already" : source ? machineText(source) : "");
  const cell = (source) => Object.assign(painted(el("i"), source), { title: tooltip(source) });
  const cells = sources.filter((_, index) => index % step === 0).map((n) => cell(legend[n]));
  const arrived = sources.filter((n) => legend[n]).length;
  const map = el("div.map", cells);
  return Object.assign(map, { role: "img", ariaLabel: `${arrived} of ${count(sources.length, "block")} here` });
}
