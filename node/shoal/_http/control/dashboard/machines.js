// What the members of a private swarm are called. Each chooses its own name, and two may choose
// the same one, so a name is never shown without some of the ID.

import { copyable, el, short } from "/view.js";

const names = new Map();

export const machineName = (id) => names.get(id) ?? null;

export function rememberMachines(machines) {
  const changed = machines.filter(({ id, name }) => name && name !== names.get(id));
  for (const { id, name } of changed) names.set(id, name);
  if (changed.length) dispatchEvent(new Event("machineschange"));
}

// For tooltips and labels, which have room for the whole ID.
export const machineText = (id) => (names.has(id) ? `${names.get(id)} (${id})` : id);

// A long name is cut short, and its tooltip has the rest. The button copies `copied`.
export function machineView(id, copied = id) {
  if (!names.has(id)) return copyable(copied, short(id));
  const name = Object.assign(el("bdi", names.get(id)), { title: machineText(id) });
  return el("span.machine", name, " ", copyable(copied, `…${id.slice(-6)}`));
}
