// Adding and fetching.

import { BrokenOff, call, save, upload } from "/api.js";
import { chosen, dropped, noteOn, requireReadable, warningsOf } from "/selection.js";
import { button, byId, copyable, el, short, size, warning } from "/view.js";

const SHOWN_JOBS = 4;

async function job(list, title, work, actions = () => []) {
  const controller = new AbortController();
  const [heading, bar, note] = [el("span", title), el("progress"), el("small")];
  const cancel = el("span", button("Cancel", `Cancel ${title}`, () => controller.abort()));
  const outcome = el("div.outcome", bar, note);
  const item = el("li", heading, cancel, outcome);
  item.ariaBusy = "true";
  list.prepend(item);

  const onProgress = ({ done_bytes, total_bytes, waiting_for }) => {
    if (total_bytes) bar.value = done_bytes / total_bytes;
    const amount = total_bytes ? `${size(done_bytes)} of ${size(total_bytes)}` : "";
    note.textContent = waiting_for ? `Waiting: ${waiting_for}` : amount;
  };
  try {
    const result = await work({ onProgress, signal: controller.signal });
    heading.append(" ", el("small", size(result.size)));
    outcome.replaceChildren(copyable(result.cid, result.cid), ...(result.warnings ?? []).map(warning));
    if (result.note) outcome.append(el("p", el("small", result.note)));
    cancel.replaceChildren(...actions(result));
  } catch (error) {
    outcome.replaceChildren(controller.signal.aborted ? el("small", "Cancelled") : el("p.bad", error.message));
    cancel.replaceChildren();
  }
  item.ariaBusy = "false";
  [...list.children].slice(SHOWN_JOBS).forEach((old) => old.ariaBusy === "false" && old.remove());
  dispatchEvent(new Event("pinschange"));
}

export function fetchContent(target, name = "") {
  const work = (options) => call("pin/add", { target, name }, options);
  // By its CID, since a name may point elsewhere by the time that the button is pressed.
  const actions = (pin) => [button("Save", `Save ${pin.name || pin.cid}`, () => save(pin.cid, pin.name))];
  job(byId("fetched"), name || short(target), work, actions);
}

// `names` are those of the files and folders at the top. `select` reads what is under them.
function add(names, select) {
  const title = names.length > 1 ? `${names[0]} and ${names.length - 1} more` : (names[0] ?? "Empty folder");
  job(byId("added"), title, async (options) => {
    const selection = await select();
    const warnings = warningsOf(selection);
    if (!selection.files.length) throw new Error(["There is no file in it to add.", ...warnings].join(" "));
    const form = new FormData();
    for (const [path, file] of selection.files) {
      // A single folder is itself the root. The leading dot keeps a folder of one file a folder.
      const inRoot = names.length === 1 ? path.slice(title.length) : `/${path}`;
      form.append("file", file, inRoot ? `.${inRoot}` : path);
    }
    const result = await upload(form, title, options).catch(async (error) => {
      if (error instanceof BrokenOff) await requireReadable(selection);
      throw error;
    });
    return { ...result, warnings, note: noteOn(selection) };
  });
}

function addChosen(files) {
  const names = new Set(files.map((file) => (file.webkitRelativePath || file.name).split("/")[0]));
  add([...names], () => chosen(files));
}

function addDropped(event) {
  event.preventDefault();
  document.body.classList.remove("dragging");
  // The browser shows the items only until this handler returns.
  const items = [...event.dataTransfer.items]
    .filter((item) => item.kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  add(items.map(([entry, file]) => (entry ?? file)?.name ?? "?"), () => dropped(items));
}

export function startJobs() {
  for (const kind of ["files", "folder"]) {
    byId(`choose-${kind}`).onclick = () => byId(kind).click();
    byId(kind).onchange = ({ target }) => {
      addChosen([...target.files]);
      target.value = "";
    };
  }
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    document.body.classList.add("dragging");
  });
  addEventListener("dragleave", () => document.body.classList.remove("dragging"));
  addEventListener("drop", (event) => hasFiles(event) && addDropped(event));
  byId("fetch").onsubmit = (event) => {
    event.preventDefault();
    fetchContent(byId("target").value.trim());
    event.target.reset();
  };
}
