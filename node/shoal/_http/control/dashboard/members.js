// A private swarm's members: the list, removing one, and adding one back.

import { call } from "/api.js";
import { ask, closingNotice } from "/confirm.js";
import { endShownInvite, startInvites } from "/invite.js";
import { machineName, machineText, machineView, rememberMachines } from "/machines.js";
import { button, byId, copyable, count, draw, duration, el, moment, nameView, prose, short, table, warning } from "/view.js";

const CLOSED = "This swarm is closed: only its members are admitted.";
const NOT_CLOSED = "Anyone with the swarm key can still join. A removal or a limited invite closes the swarm.";

let isPrivate = false;
let [loadsStarted, newestLoadShown] = [0, 0];
let revocationsBefore = Infinity;

export function startMembers() {
  byId("call-members").onclick = callMembers;
  startInvites(loadMembers);
}

export function offerMembers(node) {
  isPrivate = node.private;
  for (const card of document.querySelectorAll(".private")) card.hidden = !isPrivate;
}

// With a timeout of 0, the node sends nothing on the network.
export async function loadMembers() {
  if (!isPrivate) return;
  const load = ++loadsStarted;
  const roster = await call("members", { timeout: 0 }).catch((failure) => ({ error: failure.message }));
  if (load < newestLoadShown) return;
  newestLoadShown = load;
  if (!roster.error) noteChanges(roster);
  showRoster(roster);
}

function noteChanges({ members, removed, revocations }) {
  rememberMachines([...members, ...removed]);
  if (revocations > revocationsBefore) endShownInvite();
  revocationsBefore = revocations;
}

// After a failure no row stays, since an old “online” could be false.
function showRoster({ members = [], removed = [], closed, warnings = [], error }) {
  draw(byId("member-notes"), [closed, warnings, error], () => {
    if (error) return warning(`the members could not be loaded: ${error}`);
    return [el("p.detail", closed ? CLOSED : NOT_CLOSED), ...warnings.map(warning)];
  });
  // An online member's `last_seen` is the present, which would redraw the list at every poll.
  const rows = members.map((member) => ({
    ...member,
    last_seen: member.online ? null : member.last_seen,
    presence: presence(member),
  }));
  draw(byId("member-list"), [rows, removed, error], () => (error ? [] : membersView(rows)));
  draw(byId("former-members"), [removed, removed.map((machine) => machineName(machine.removed_by))], () =>
    removed.length ? [el("h3", "Removed"), el("ul.removed", removed.map(formerMemberView))] : [],
  );
}

function presence({ online, last_seen }) {
  if (online) return "online";
  if (!last_seen) return "not seen yet";
  const seconds = Date.now() / 1000 - last_seen;
  return `last seen ${seconds < 60 ? "<1 min" : duration(seconds)} ago`;
}

function membersView(members) {
  const status = ({ online, last_seen, presence }) =>
    Object.assign(el(online ? "span.online" : "span.offline", presence), { title: last_seen ? moment(last_seen) : "" });
  const removeButton = ({ id }) => button("Remove", `Remove ${machineText(id)}`, () => remove(id));
  const columns = [
    ["Name", (member) => [nameView(member), member.is_self ? [" ", el("span.badge", "this machine")] : []].flat(), "stretch"],
    ["ID", (member) => copyable(member.id)],
    ["Status", status],
    ["Invited by", (member) => (member.invited_by ? machineView(member.invited_by) : ""), "labelled"],
    ["", (member) => (member.is_self ? "" : removeButton(member))],
  ];
  return table(members, columns, "This machine knows no member yet.");
}

function formerMemberView(machine) {
  const { id, removed_by, left_out } = machine;
  const remover = machineView(removed_by);
  const how = left_out ? ["left out by ", remover, ", which did not know that it had joined"] : ["removed by ", remover];
  return el(
    "li",
    el("p", nameView(machine), " ", copyable(id), " ", el("span", how)),
    button("Add back", `Add back ${machineText(id)}`, () => addBack(id)),
  );
}

// Shows `work` going on, and then what it returns. That stays until it is dismissed, or until
// the next piece of work starts.
async function report(doing, failure, work) {
  const list = byId("member-reports");
  for (const old of list.querySelectorAll("li[aria-busy=false]")) old.remove();
  const item = Object.assign(el("li", el("small", doing)), { ariaBusy: "true" });
  list.append(item);
  const outcome = await work().catch((error) => el("p.bad", `${failure}: ${error.message}`));
  await loadMembers();
  const dismiss = button("Dismiss", "Dismiss", () => {
    item.remove();
    byId("member-list").focus();
  });
  item.replaceChildren(el("div", outcome), dismiss);
  item.ariaBusy = "false";
}

const called = (id) => el("bdi", machineName(id) ?? short(id));
const fullId = (id) => el("p", el("code", id));

async function remove(id) {
  const notice = await closingNotice([id]);
  const effect = el("p", "Members will refuse it, but it keeps what it has fetched. All earlier invites end.");
  if (!(await ask(["Remove ", called(id), "?"], [fullId(id), effect, ...notice], "Remove"))) return;
  await report("Removing it, and telling the other members…", "The removal met a problem", async () => {
    const { told, warnings = [] } = await call("members/remove", { members: [id], confirmed: true });
    const spread = told.length ? ` ${count(told.length, "other member")} confirmed it.` : "";
    return [el("p", "Removed ", machineView(id), `.${spread}`), ...warnings.map(warning)];
  });
}

async function addBack(id) {
  const effect = el("p", "It will be able to fetch the swarm's content again, and to invite and remove members.");
  const advice = el("p", prose("A machine can choose any name. Check that `shoal id` prints this ID on it."));
  if (!(await ask(["Add ", called(id), " back?"], [fullId(id), advice, effect], "Add back"))) return;
  await report("Adding it, and telling the other members…", "It could not be added back", async () => {
    const { warnings = [] } = await call("members/add", { members: [id] });
    return [el("p", machineView(id), " is a member again."), ...warnings.map(warning)];
  });
}

// The list calls a member online if it is connected. This also finds out whether it answers.
async function callMembers({ target }) {
  if (target.ariaDisabled === "true") return;
  target.ariaDisabled = "true";
  await report("Calling the members…", "The members could not be called", async () => {
    const { members } = await call("members");
    rememberMachines(members);
    const silent = members.filter((member) => !member.online).flatMap(({ id }) => [", ", machineView(id)]);
    return el("p", silent.length ? ["No answer from ", ...silent.slice(1), "."] : "Every member answered.");
  });
  target.ariaDisabled = "false";
}
