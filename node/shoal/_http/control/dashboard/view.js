// Building blocks. Names come from strangers, so all text enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function el(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child !== null && child !== ""));
  return element;
}

// The node's messages put commands and settings between backticks.
export const prose = (text) => text.split(/`(shoal [^`]*|[a-z_]+)`/).map((part, index) => (index % 2 ? el("code", part) : part));

export const warning = (text) => el("p.warning", prose(`Warning: ${text}`));

export const nameView = ({ name }) => (name ? el("bdi", name) : el("small", "unnamed"));

export function button(text, label, action) {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      alert(`${element.ariaLabel} failed: ${error.message}`);
    }
  };
  const element = Object.assign(el("button.quiet", text), { type: "button", ariaLabel: label, onclick });
  return element;
}

export function copyable(text, shown = short(text)) {
  const element = Object.assign(el("button.copy", shown), { type: "button", title: `Copy ${text}` });
  element.onclick = async () => {
    await navigator.clipboard.writeText(text);
    element.textContent = "Copied";
    setTimeout(() => (element.textContent = shown), 1000);
  };
  return element;
}

// Redraws only on a change, so that a selection or the keyboard's focus is not lost to a poll.
const drawn = new WeakMap();
export function draw(container, data, render) {
  const state = JSON.stringify(data);
  if (drawn.get(container) === state) return;
  drawn.set(container, state);
  const focused = document.activeElement;
  const position = [...container.querySelectorAll("button")].indexOf(focused);
  container.replaceChildren(...[render(data)].flat());
  if (position < 0) return;
  // Rows may have come or gone above the button, so its label counts for more than its position.
  const buttons = [...container.querySelectorAll("button")];
  const isSame = (each) => each.ariaLabel === focused.ariaLabel && each.title === focused.title;
  const inPlace = buttons[Math.min(position, buttons.length - 1)];
  ((inPlace && isSame(inPlace) ? inPlace : buttons.find(isSame)) ?? inPlace ?? container).focus();
}

// A column is [heading, cell of an item, class]. `below` may give content for a full row under an item.
export function table(items, columns, whenEmpty, below = () => null) {
  if (!items.length) return el("p.empty", whenEmpty);
  const cell = (tag, kind, content) => el(kind ? `${tag}.${kind}` : tag, content);
  const labelled = (td, heading) => {
    td.dataset.heading = heading; // A narrow screen has no room for the row of headings.
    return td;
  };
  const row = (item) => el("tr", columns.map(([heading, of, kind]) => labelled(cell("td", kind, of(item)), heading)));
  const wide = (content) => el("tr.below", Object.assign(el("td", content), { colSpan: columns.length }));
  const rows = (item) => {
    const content = below(item);
    return content ? [row(item), wide(content)] : row(item);
  };
  const head = el("tr", columns.map(([heading, , kind]) => cell("th", kind, heading)));
  return el("table", el("thead", head), el("tbody", items.flatMap(rows)));
}

export const short = (id) => (id.length > 20 ? `${id.slice(0, 8)}…${id.slice(-6)}` : id);
export const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;
export const moment = (seconds) =>
  new Date(seconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

export function size(bytes) {
  if (bytes === null) return "–";
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power];
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${unit}`;
}

export function duration(seconds) {
  const [length, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([n]) => seconds >= n) ?? [1, "s"];
  return `${Math.round(seconds / length)} ${unit}`;
}

// Bytes a second of counters that only grow. Blocks are large, so a few readings are averaged.
const RATE_READINGS = 5;
export class Rates {
  #readings = new Map();

  next(totals) {
    const now = performance.now() / 1000;
    const recent = ([key, total]) => [key, [...(this.#readings.get(key) ?? []), [total, now]].slice(-RATE_READINGS)];
    this.#readings = new Map(totals.map(recent));
    const rate = ([key, total]) => {
      const [before, then] = this.#readings.get(key)[0];
      return [key, total > before ? (total - before) / (now - then) : 0];
    };
    return new Map(totals.map(rate));
  }
}
