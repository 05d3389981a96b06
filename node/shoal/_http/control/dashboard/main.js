// Keeps the page up to date.

import { Unauthorized, call } from "/api.js";
import { showCopies } from "/copies.js";
import { loadFolders } from "/folders.js";
import { startJobs } from "/jobs.js";
import { rememberMachines } from "/machines.js";
import { loadMembers, offerMembers, startMembers } from "/members.js";
import { loadNames } from "/names.js";
import { loadPins, showPeers, showRouting, showStatus } from "/panels.js";
import { showTransfers } from "/transfers.js";
import { byId } from "/view.js";

const POLL_MILLISECONDS = 700;

let before = {};

async function refresh() {
  const [node, peers, transfers, routing] = await Promise.all(
    ["status", "peers", "transfers", "routing"].map((operation) => call(operation)),
  );
  rememberMachines([{ id: node.peer_id, name: node.name }, ...peers.peers]);
  offerMembers(node);
  showStatus(node);
  showCopies(node);
  showPeers(peers);
  showTransfers(transfers);
  showRouting(routing);
  if (node.private && !before.private) await loadMembers();
  if (node.pins !== before.pins) await loadPins();
  // The catalogue costs a survey of the swarm, so it is not polled.
  if (Boolean(node.peers) !== Boolean(before.peers) || !before.peer_id) loadNames();
  before = node;
  document.querySelector("main").hidden = false;
  byId("trouble").hidden = true;
}

function complain(error) {
  const text =
    error instanceof Unauthorized
      ? "This page needs its full link. Run “shoal dashboard” in a terminal, and open what it prints."
      : `The daemon does not answer (${error.message}). If it has restarted, “shoal dashboard” prints its new link.`;
  if (byId("trouble").textContent !== text) byId("trouble").textContent = text;
  byId("trouble").hidden = false;
}

async function poll(load) {
  if (!document.hidden) await load().catch(complain);
  setTimeout(poll, POLL_MILLISECONDS, load);
}

function startTheme() {
  const root = document.documentElement.dataset;
  root.theme = localStorage.getItem("theme") ?? "";
  byId("theme").onclick = () => {
    const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    localStorage.setItem("theme", (root.theme = dark ? "light" : "dark"));
  };
}

startTheme();
startJobs();
startMembers();
byId("refresh").onclick = loadNames;
addEventListener("pinschange", () => loadPins().catch(complain));
poll(refresh);
poll(loadFolders);
poll(loadMembers);
