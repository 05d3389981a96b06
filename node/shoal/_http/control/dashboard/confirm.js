// The question before a change to a private swarm's roster.

import { call } from "/api.js";
import { byId, el, prose } from "/view.js";

// Resolves to whether the user agreed. `verb` is the text of the button that agrees.
export function ask(question, paragraphs, verb) {
  const dialog = byId("confirmation");
  if (dialog.open) return Promise.resolve(false); // The user is reading another question.
  byId("question").replaceChildren(...[question].flat());
  byId("consequences").replaceChildren(...paragraphs);
  byId("agree").textContent = verb;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

// A paragraph on what closing the swarm means, or none if it is closed already.
export async function closingNotice(leaving = []) {
  const { notice } = await call("members/preview", { members: leaving });
  return notice ? [el("p.warning", prose(notice[0].toUpperCase() + notice.slice(1)))] : [];
}
