// The names that the swarm publishes. A name's row opens to show its versions.

import { call } from "/api.js";
import { browseButton } from "/browser.js";
import { fetchContent } from "/jobs.js";
import { machineName, machineView, rememberMachines } from "/machines.js";
import { rememberName } from "/transfers.js";
import { button, byId, copyable, draw, el, moment, size, table, warning } from "/view.js";

const TIMEOUT_SECONDS = 5;

let listing = { files: [], warnings: [] };
let [loading, loadAgain] = [false, false];
// For each open row: {versions, warnings}, {error}, or {} until the answer comes.
const opened = new Map();
const keyOf = (file) => JSON.stringify([file.publisher, file.name]);

addEventListener("machineschange", () => listing.files.length && showNames());

// Each load is a survey of the swarm, so only one runs at a time.
export async function loadNames() {
  loadAgain = loading;
  if (loading) return;
  loading = true;
  const failed = (error) => ({ files: [], warnings: [`the list could not be loaded: ${error.message}`] });
  listing = { warnings: [], ...(await call("files", { timeout: TIMEOUT_SECONDS }).catch(failed)) };
  loading = false;
  rememberMachines(listing.files.map((file) => ({ id: file.publisher, name: file.publisher_name })));
  for (const file of listing.files) {
    rememberName(file.cid, file.name);
    if (opened.has(keyOf(file))) loadVersions(file);
  }
  showNames();
  if (loadAgain) loadNames();
}

async function loadVersions(file) {
  const key = keyOf(file);
  const placeholder = { ...opened.get(key) };
  opened.set(key, placeholder);
  const request = { name: file.name, publisher: file.publisher, timeout: TIMEOUT_SECONDS };
  const answer = await call("versions", request).catch((error) => ({ error: error.message }));
  if (opened.get(key) !== placeholder) return; // The row was closed, or is being loaded again.
  opened.set(key, answer);
  showNames();
}

function toggle(file) {
  if (!opened.delete(keyOf(file))) loadVersions(file);
  showNames();
}

function showNames() {
  const { files, warnings } = listing;
  const nameOf = (file) => {
    const opener = button(file.name, `Versions of ${file.name}`, () => toggle(file));
    return Object.assign(opener, { ariaExpanded: opened.has(keyOf(file)) });
  };
  const columns = [
    ["Name", nameOf, "stretch"],
    ["Publisher", (file) => machineView(file.publisher)],
    ["Size", (file) => size(file.size), "number"],
    ["Holders", (file) => file.providers, "number"],
    ["", (file) => actions(file.cid, file.name, file.name)],
  ];
  const none = warnings.length
    ? "No name was found."
    : "Nothing is published. In a terminal, “shoal publish PATH” lists a folder or a file by name.";
  const below = (file) => opened.has(keyOf(file)) && versionsView(file.name, opened.get(keyOf(file)));
  const publishers = files.map((file) => machineName(file.publisher));
  draw(byId("catalogue"), [listing, [...opened], publishers], () => [...warnings.map(warning), table(files, columns, none, below)]);
}

function versionsView(name, { versions, warnings = [], error }) {
  if (error) return el("p.bad", `The versions could not be loaded: ${error}`);
  if (!versions) return el("small", "Asking the swarm…");
  const item = ({ cid, size: bytes, published }) =>
    el(
      "li",
      el("span", moment(published)),
      copyable(cid),
      el("span.number", size(bytes)),
      el("span", actions(cid, name, `${name} of ${moment(published)}`)),
    );
  const list = versions.length ? el("ul.versions", versions.map(item)) : el("small", "No version was found.");
  return [...warnings.map(warning), list];
}

const actions = (cid, name, description) => [
  browseButton(cid, name, description),
  button("Fetch", `Fetch ${description}`, () => fetchContent(cid, name)),
];
