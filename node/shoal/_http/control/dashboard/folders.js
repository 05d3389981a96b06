// The folders that `pull --follow` and `publish --watch` keep up to date.

import { call } from "/api.js";
import { browseButton } from "/browser.js";
import { loadNames } from "/names.js";
import { byId, draw, el, moment, warning } from "/view.js";

const ROLES = { pull: "follows", publish: "is published as" };
const TONES = { "up to date": "good", conflict: "bad", failed: "bad" };
const NONE =
  "No folder is followed. In a terminal, “shoal pull NAME PATH --follow” keeps a folder up to date, " +
  "and “shoal publish PATH --watch” publishes each change.";

let versionsBefore = "";

// After a failure no row stays, since an old “up to date” could be false.
export async function loadFolders() {
  const { folders = [], error } = await call("folders").catch((failure) => ({ error: failure.message }));
  draw(byId("folders"), [folders, error], () => {
    if (error) return warning(`the followed folders could not be loaded: ${error}`);
    return folders.length ? el("ul", folders.map(folderView)) : el("p.empty", NONE);
  });
  const versions = folders.flatMap((folder) => folder.cid ?? []).join();
  if (versions && versions !== versionsBefore) loadNames();
  versionsBefore = versions;
}

function folderView({ path, name, role, state, detail, cid, updated }) {
  const tone = TONES[state] ?? "busy";
  return el(
    "li",
    el(`span.badge.${tone}`, state),
    el("p", el("code", path), el("small", ` ${ROLES[role]} `), name),
    el("span", el("small", updated ? `updated ${moment(updated)} ` : ""), cid ? browseButton(cid, name, path) : ""),
    detail ? el(tone === "bad" ? "p.reason.bad" : "p.reason.detail", detail) : "",
  );
}
