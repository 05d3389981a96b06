// A folder's contents, in a dialog.

import { call, save } from "/api.js";
import { rememberName } from "/transfers.js";
import { button, byId, copyable, count, el, size, table, warning } from "/view.js";

const SHOWN_ENTRIES = 500;

let loading = new AbortController();

// A raw block is always a file. Nothing else can be told from a CID.
const mayBeFolder = (cid) => !cid.startsWith("bafk");

// `description` tells the content apart from others of the same name.
export function browseButton(cid, name, description = name) {
  return mayBeFolder(cid) ? button("Browse", `Browse ${description}`, () => show([{ cid, name }])) : "";
}

// `trail` has the folders from the top down to the one to show. Each is opened by its own CID,
// because a stranger's folder may hold names that no path can spell.
async function show(trail) {
  const [dialog, contents, { cid, name }] = [byId("browser"), byId("contents"), trail.at(-1)];
  loading.abort();
  const { signal } = (loading = new AbortController());
  dialog.onclose = () => dialog.open || loading.abort();
  rememberName(cid, name);

  const note = el("p.empty", "Loading…");
  byId("breadcrumbs").replaceChildren(...trail.map((_, depth) => breadcrumb(trail, depth)));
  byId("contents-actions").replaceChildren(copyable(cid), saveButton(trail.at(-1)));
  contents.replaceChildren(note);
  contents.ariaBusy = "true";
  if (!dialog.open) dialog.showModal();
  contents.focus();

  const onProgress = ({ waiting_for }) => (note.textContent = waiting_for ? `Waiting: ${waiting_for}` : "Loading…");
  const view = await call("ls", { target: cid, limit: SHOWN_ENTRIES }, { onProgress, signal }).then(
    (listing) => listingView(trail, listing),
    (error) => [
      Object.assign(el("p.bad", `${name} could not be listed: ${error.message}`), { role: "alert" }),
      button("Try again", "Try again", () => show(trail)),
    ],
  );
  if (signal.aborted) return;
  contents.replaceChildren(...view);
  contents.ariaBusy = "false";
}

function breadcrumb(trail, depth) {
  const { name } = trail[depth];
  if (depth === trail.length - 1) return Object.assign(el("li", name), { ariaCurrent: "location" });
  return el("li", button(name, `Back to ${name}`, () => show(trail.slice(0, depth + 1))));
}

function listingView(trail, { cid, entries, truncated }) {
  if (entries[0]?.cid === cid) {
    return [el("p.empty", `This is a ${entries[0].type} of ${size(entries[0].size)}, not a folder.`)];
  }
  const nameOf = (entry) =>
    entry.type === "directory"
      ? button(`${entry.name}/`, `Open ${entry.name}`, () => show([...trail, entry]))
      : [entry.name, entry.type === "symlink" ? el("small", " symlink") : ""];
  const columns = [
    ["Name", nameOf, "stretch"],
    ["CID", (entry) => copyable(entry.cid)],
    ["Size", (entry) => size(entry.size), "number"],
    ["", (entry) => (entry.type === "other" ? "" : saveButton(entry))],
  ];
  const shown = table(entries, columns, "This folder is empty.");
  if (!truncated) return [shown];
  const advice = `In a terminal, “shoal ls ${cid}” lists them all.`;
  return [warning(`only the first ${count(entries.length, "name")} are shown. ${advice}`), shown];
}

function saveButton({ cid, name }) {
  return button("Save", `Save ${name}`, () => {
    rememberName(cid, name);
    return save(cid, name);
  });
}
