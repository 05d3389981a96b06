// The copies that a private swarm keeps. Everything here comes from `status`, because the `copies`
// operation dials every holder and must not be polled.

import { button, byId, copyable, count, draw, el, nameView, prose, size, table, warning } from "/view.js";

const NO_WISH = "No copies are wanted. In a terminal, “shoal add PATH --copies N” asks for some.";
const NO_HOLDER = "No member offers space. Run “shoal daemon --offer SIZE” on those that should.";

export function showCopies({ copies }) {
  byId("copies").hidden = !copies;
  const { wanted = 0, short = 0, unavailable = 0 } = copies ?? {};
  const totals = { wanted, short, unavailable };
  draw(byId("shortage"), short ? totals : null, () => (short ? shortageNotice(totals) : []));
  if (!copies) return;
  draw(byId("copy-totals"), totals, totalsView);
  draw(byId("short-roots"), copies.shortest, (roots) => (roots.length ? shortRootsView(roots) : []));
  draw(byId("more-short-roots"), short - copies.shortest.length, moreView);
  draw(byId("holders"), copies.holders, holdersView);
  draw(byId("own-copies"), copies.here, ownView);
}

const copiesText = (n) => `${n.toLocaleString()} ${n === 1 ? "copy" : "copies"}`;

// The panel is usually below the first screen, so this notice stands at the top of the page.
function shortageNotice({ wanted, short, unavailable }) {
  const lacking = `${short.toLocaleString()} of ${count(wanted, "root")} ${short === 1 ? "is" : "are"} short of copies`;
  const text = unavailable ? `${lacking}, ${unavailable.toLocaleString()} with no copy online.` : `${lacking}.`;
  const showWhy = button("Show why", "Show why copies are short", () => {
    byId("copies").focus({ preventScroll: true });
    byId("copies").scrollIntoView();
  });
  return el(unavailable ? "p.bad" : "p.short", el("span", text), showWhy);
}

function totalsView({ wanted, short, unavailable }) {
  if (!wanted) return el("p.detail", NO_WISH);
  const figure = (n, label, tone) => el(n ? `li.${tone}` : "li", el("b", n.toLocaleString()), ` ${label}`);
  return el(
    "ul",
    el("li", el("b", wanted.toLocaleString()), wanted === 1 ? " root wanted" : " roots wanted"),
    figure(short, "short of copies", "short"),
    figure(unavailable, "with no copy online", "bad"),
  );
}

function shortRootsView(roots) {
  const online = ({ holders, wanted }) => el(holders.length ? "span.short" : "span.bad", `${holders.length}/${wanted}`);
  const columns = [
    ["Name", nameView, "stretch"],
    ["CID", (root) => copyable(root.cid)],
    ["Size", (root) => size(root.size), "number"],
    ["Copies online", online, "number"],
  ];
  return table(roots, columns, "", ({ reason }) => reason && el("p.detail", prose(reason)));
}

function moreView(more) {
  if (more <= 0) return [];
  return el("p.detail", prose(`and ${more.toLocaleString()} more. \`shoal copies --short\` lists them all.`));
}

function fillBar(used, offer, label) {
  return Object.assign(el("progress"), { value: offer ? used / offer : 0, ariaLabel: label });
}

function holdersView(holders) {
  // How full an offline holder is cannot be known, and an empty bar would say that it has room.
  const kept = ({ id, name, kept, offer }) =>
    kept === null ? size(null) : el("span.fill", size(kept), fillBar(kept, offer, `Share of the offer kept by ${name ?? id}`));
  const columns = [
    ["Name", (holder) => [nameView(holder), " ", copyable(holder.id, `…${holder.id.slice(-6)}`)], "stretch"],
    ["Zone", ({ zone }) => (zone ? el("bdi", zone) : ""), "labelled.zone"],
    ["Status", ({ online }) => (online ? el("span.online", "online") : el("span.offline", "offline"))],
    ["Offer", (holder) => size(holder.offer), "number"],
    ["Kept", kept, "number"],
    ["Free", (holder) => size(holder.free), "number"],
  ];
  return table(holders, columns, NO_HOLDER);
}

function ownView(here) {
  const { save_failure, damaged, retiring, orphaned, withdrawn } = here;
  const notes = [
    save_failure && el("p.bad", prose(`Wishes cannot be saved, so none is confirmed: ${save_failure}`)),
    damaged && warning(`${copiesText(damaged)} damaged. Damage is healed from other holders. Check the disk.`),
    retiring && warning("this machine is retiring. `shoal copies retire` says when it is safe to switch off."),
    orphaned && warning(`${copiesText(orphaned)} orphaned: kept although no wish is known. See \`shoal copies --withdrawn\`.`),
    withdrawn && el("p.detail", `${copiesText(withdrawn)} withdrawn: kept until the grace period ends.`),
  ];
  return [usageView(here), ...notes.filter(Boolean)];
}

function usageView({ offer, zone, used, count: held }) {
  if (!offer && !held) return el("p.detail", "It offers no space, and holds no copies.");
  if (!offer) return el("p", `It offers no space, but still holds ${copiesText(held)} (${size(used)}).`);
  return el(
    "p.fill",
    el("span", `${size(used)} of ${size(offer)} used by ${copiesText(held)}`, zone ? [", in the zone ", el("bdi", zone)] : []),
    fillBar(used, offer, "Share of this machine's offer used"),
  );
}
