// Invites to a private swarm. An invite is a secret, so only the elements that show it hold it.

import { call } from "/api.js";
import { ask, closingNotice } from "/confirm.js";
import { button, byId, copyable, el, moment, warning } from "/view.js";

// `catchUp` reads the roster, so that an earlier removal is not taken for the end of a new invite.
export function startInvites(catchUp) {
  const form = byId("invite-form");
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    try {
      const limits = { once: byId("invite-once").checked, expires: Number(byId("invite-expires").value) || null };
      const notice = limits.once || limits.expires ? await closingNotice() : [];
      if (notice.length && !(await ask("Close the swarm with this invite?", notice, "Close and invite"))) return;
      byId("invite").replaceChildren(el("small", "Making an invite…"));
      await catchUp();
      showInvite(await call("invite", { ...limits, confirmed: notice.length > 0 }), limits.once);
    } catch (error) {
      byId("invite").replaceChildren(el("p.bad", `No invite was made: ${error.message}`));
    } finally {
      form.ariaBusy = "false";
    }
  };
  // The browser may keep the page, and show it again when its Back button is pressed.
  addEventListener("pagehide", () => byId("invite").replaceChildren());
}

function showInvite({ invite, expires, warnings }, once) {
  const command = `shoal daemon --join ${invite}`;
  const copy = Object.assign(copyable(command, "Copy"), { className: "quiet", title: "", ariaLabel: "Copy the command" });
  const hide = button("Hide", "Hide the invite", () => {
    byId("invite").replaceChildren();
    byId("make-invite").focus();
  });
  const terms = `It admits ${once ? "one machine" : "any number of machines"}${expires ? ` until ${moment(expires)}` : ""}.`;
  byId("invite").replaceChildren(
    el("p.heading", el("span", "Run this on the new machine"), copy, hide),
    el("code.secret", command),
    el("p", el("small", `Keep it secret. ${terms} Hiding it does not end it.`)),
    ...warnings.map(warning),
  );
}

export function endShownInvite() {
  if (!byId("invite").querySelector(".secret")) return;
  byId("invite").replaceChildren(el("small", "The invite has ended, because a member was removed or the invites were revoked."));
}
