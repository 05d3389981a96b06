// Building blocks. Names come from strangers, so all text enters the page as text nodes.

export const byId = (id) => document.getElementById(id);

export function el(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child !== null && child !== ""));
  return element;
}

export const warning = (text) => el("p.warning", `Warning: ${text}`);

export function button(text, label, action) {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      alert(`${label} failed: ${error.message}`);
    }
  };
  return Object.assign(el("button.quiet", text), { type: "button", ariaLabel: label, onclick });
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
  const focus = [...container.querySelectorAll("button")].indexOf(document.activeElement);
  container.replaceChildren(...[render(data)].flat());
  const buttons = container.querySelectorAll("button");
  if (focus >= 0) (buttons[Math.min(focus, buttons.length - 1)] ?? container).focus();
}

// A column is [heading, cell of an item, class].
export function table(items, columns, whenEmpty) {
  if (!items.length) return el("p.empty", whenEmpty);
  const cell = (tag, kind, content) => el(kind ? `${tag}.${kind}` : tag, content);
  const labelled = (td, heading) => {
    td.dataset.heading = heading; // A narrow screen has no room for the row of headings.
    return td;
  };
  const row = (item) => el("tr", columns.map(([heading, of, kind]) => labelled(cell("td", kind, of(item)), heading)));
  const head = el("tr", columns.map(([heading, , kind]) => cell("th", kind, heading)));
  return el("table", el("thead", head), el("tbody", items.map(row)));
}

export const short = (id) => (id.length > 20 ? `${id.slice(0, 8)}…${id.slice(-6)}` : id);
export const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;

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
