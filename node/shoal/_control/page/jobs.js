// Adding and fetching.

import { call, save, upload } from "/api.js";
import { button, byId, copyable, count, el, short, size } from "/view.js";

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
    outcome.replaceChildren(copyable(result.cid, result.cid));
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
  const actions = (pin) => [button("Save", `Save ${pin.name || pin.cid}`, () => save(target, name))];
  job(byId("fetched"), name || short(target), work, actions);
}

// `files` holds [path, File] pairs. As in `shoal add`, a folder's dotfiles are left out.
function add(files) {
  const top = files[0]?.[0].split("/")[0];
  const oneFolder = files.length && files.every(([path]) => path.startsWith(`${top}/`));
  const visible = files.filter(([path]) => !path.includes("/."));
  const title = oneFolder ? `${top}/` : visible.length === 1 ? top : count(visible.length, "file");
  job(byId("added"), title, (options) => {
    if (!visible.length) throw new Error("There is no file in it to add.");
    const form = new FormData();
    for (const [path, file] of visible) form.append("file", file, oneFolder ? `.${path.slice(top.length)}` : path);
    return upload(form, options);
  });
}

async function filesUnder(entry) {
  if (entry.isFile) return [[entry.fullPath.slice(1), await new Promise((...settle) => entry.file(...settle))]];
  const reader = entry.createReader();
  const found = [];
  // A folder's entries come in batches, of 100 in Chromium.
  for (let batch; (batch = await new Promise((...settle) => reader.readEntries(...settle))).length; ) {
    found.push(await Promise.all(batch.map(filesUnder)));
  }
  return found.flat(2);
}

async function dropped(event) {
  event.preventDefault();
  document.body.classList.remove("dragging");
  const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
  const found = items.map((item) => {
    const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
    return entry?.isDirectory ? filesUnder(entry) : [[file.name, file]];
  });
  add((await Promise.all(found)).flat());
}

export function startJobs() {
  for (const kind of ["files", "folder"]) {
    byId(`choose-${kind}`).onclick = () => byId(kind).click();
    byId(kind).onchange = ({ target }) => {
      add([...target.files].map((file) => [file.webkitRelativePath || file.name, file]));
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
  addEventListener("drop", (event) => hasFiles(event) && dropped(event));
  byId("fetch").onsubmit = (event) => {
    event.preventDefault();
    fetchContent(byId("target").value.trim());
    event.target.reset();
  };
}
