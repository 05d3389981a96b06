// What the user has chosen or dropped, read as `shoal add` would read it.
//
// A selection has `files`, as [path, File] pairs, and the paths of what is left out: `hidden`
// dotfiles, Shoal `repos`, and `empty` folders, which an upload cannot hold.

import { count } from "/view.js";

const SHOWN_PATHS = 3;

const emptySelection = () => ({ files: [], hidden: new Set(), empty: new Set() });

export function chosen(files) {
  const selection = emptySelection();
  for (const file of files) {
    const path = file.webkitRelativePath || file.name;
    // A hidden folder counts once, whatever it holds.
    const hidden = path.match(/^.*?\/\.[^/]*/s);
    if (hidden) selection.hidden.add(hidden[0]);
    else selection.files.push([path, file]);
  }
  return withoutRepos(selection);
}

// `items` holds [FileSystemEntry, File] pairs. The browser gives null for what it cannot read.
export async function dropped(items) {
  const selection = emptySelection();
  for (const [entry, file] of items) {
    if (entry?.isDirectory) await walk(entry, selection);
    else if (file) selection.files.push([file.name, file]);
    else throw unreadable(entry?.name ?? "one of the dropped items");
  }
  return withoutRepos(selection);
}

// A repo holds secret keys.
function withoutRepos(selection) {
  const paths = new Set(selection.files.map(([path]) => path));
  const folders = [...paths].map((path) => path.match(/^(.*)\/identity\.key$/s)?.[1]);
  const repos = folders.filter((folder) => folder && paths.has(`${folder}/format`));
  const outside = (path) => !repos.some((repo) => path.startsWith(`${repo}/`));
  const files = selection.files.filter(([path]) => outside(path));
  return { ...selection, files, empty: new Set([...selection.empty].filter(outside)), repos: new Set(repos) };
}

async function walk(entry, selection) {
  const path = entry.fullPath.slice(1);
  const read = (start) => new Promise(start).catch((error) => Promise.reject(unreadable(path, error)));
  if (entry.isFile) {
    selection.files.push([path, await read((...settle) => entry.file(...settle))]);
    return;
  }
  const reader = entry.createReader();
  const children = [];
  // A folder's entries come in batches, of 100 in Chromium.
  for (let batch; (batch = await read((...settle) => reader.readEntries(...settle))).length; ) children.push(...batch);
  const visible = children.filter((child) => !child.name.startsWith("."));
  for (const child of children) if (child.name.startsWith(".")) selection.hidden.add(`${path}/${child.name}`);
  if (!visible.length) selection.empty.add(path);
  await Promise.all(visible.map((child) => walk(child, selection)));
}

// A browser reports a file that it cannot read only as an upload that failed. This finds the file.
export async function requireReadable({ files }) {
  for (const [path, file] of files) {
    const reader = file.stream().getReader();
    await reader.read().catch(() => Promise.reject(unreadable(path)));
    await reader.cancel();
  }
}

function unreadable(path, error) {
  return new Error(`The browser could not read ${path}${error ? ` (${error.name})` : ""}. Nothing was added.`);
}

export function warningsOf({ hidden, repos, empty }) {
  const warnings = [];
  if (hidden.size) {
    warnings.push(`Left out ${listed(hidden, "dotfile")}. In a terminal, “shoal add --hidden” includes dotfiles.`);
  }
  if ([...hidden].some((path) => path.endsWith("/.shoalignore"))) {
    warnings.push("The patterns in .shoalignore were not applied. In a terminal, “shoal add” applies them.");
  }
  if (repos.size) warnings.push(`Left out ${listed(repos, "Shoal repo")}, with its secret keys.`);
  if (empty.size) {
    warnings.push(`Left out ${listed(empty, "folder")} in which the browser saw no file to add.`);
  }
  return warnings;
}

// A page cannot see what the browser has passed over, so the user gets a count to check.
export function noteOn({ files }) {
  if (!files.some(([path]) => path.includes("/"))) return "";
  return (
    `${count(files.length, "file")}. A browser may pass over symlinks and folders that it cannot open ` +
    "without saying so. In a terminal, “shoal add” does not."
  );
}

function listed(paths, noun) {
  const shown = [...paths].sort().slice(0, SHOWN_PATHS).join(", ");
  return `${count(paths.size, noun)} (${shown}${paths.size > SHOWN_PATHS ? ", …" : ""})`;
}
