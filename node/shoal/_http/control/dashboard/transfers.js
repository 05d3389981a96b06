// Fetches, each with a map of its blocks coloured by where they came from.

import { Rates, byId, count, draw, duration, el, short, size } from "/view.js";

const MAX_CELLS = 512;
const COLOURS = ["#19b3a4", "#5b84f0", "#f0a030", "#dd5f9e", "#8fbf3c", "#9b6fe8", "#e8684a", "#3fb2e8"];
const LOCAL_COLOUR = "#8696a1";

const colours = new Map([["local", LOCAL_COLOUR]]);
const rates = new Rates();

function painted(element, source) {
  if (source && !colours.has(source)) colours.set(source, COLOURS[(colours.size - 1) % COLOURS.length]);
  if (source) element.style.setProperty("--source", colours.get(source));
  return element;
}

// A peer has the same colour wherever it appears.
export const swatch = (source) => painted(el("i.swatch"), source);

export function showTransfers({ transfers, active }) {
  const speeds = rates.next(transfers.map((transfer) => [transfer.id, transfer.fetched_bytes]));
  const shown = transfers.map((transfer) => ({ ...transfer, rate: speeds.get(transfer.id) }));
  const more = active - transfers.filter((transfer) => transfer.active).length;
  draw(byId("transfers"), [shown, more], () =>
    shown.length
      ? [...shown.map(transferView), ...(more ? [el("p.empty", `and ${more} more`)] : [])]
      : el("p.empty", "Nothing is being fetched."),
  );
}

function transferView(transfer) {
  const legend = Object.entries(transfer.peers)
    .sort(([, a], [, b]) => b - a)
    .map(([peer, bytes]) => el("li", swatch(peer), el("code", short(peer)), " ", el("small", size(bytes))));
  if (transfer.legend.includes("local")) legend.push(el("li", swatch("local"), el("small", "held already")));
  const heading = el("p", el("code", transfer.label), el("small", summary(transfer)));
  return el("div.transfer", heading, blockMap(transfer), el("ul.legend", legend));
}

function summary({ active, done_bytes, total_bytes, fetched_bytes, waiting_for, rate, peers }) {
  const parts = [total_bytes ? `${size(done_bytes)} of ${size(total_bytes)}` : size(fetched_bytes)];
  if (!active) parts.push(done_bytes >= total_bytes ? "done" : "stopped");
  else if (waiting_for) parts.push(`waiting: ${waiting_for}`);
  else if (rate) parts.push(`${size(rate)}/s`);
  if (active && rate && total_bytes > done_bytes) parts.push(`${duration((total_bytes - done_bytes) / rate)} left`);
  return [...parts, count(Object.keys(peers).length, "source")].join(" · ");
}

function blockMap({ sources, legend }) {
  const step = Math.ceil(sources.length / MAX_CELLS);
  const cells = sources.filter((_, index) => index % step === 0).map((n) => painted(el("i"), legend[n]));
  const arrived = sources.filter((n) => legend[n]).length;
  const map = el("div.map", cells);
  return Object.assign(map, { role: "img", ariaLabel: `${arrived} of ${count(sources.length, "block")} here` });
}
