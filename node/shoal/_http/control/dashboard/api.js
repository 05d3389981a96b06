// Calls to the control port.

export class Unauthorized extends Error {}
export class BrokenOff extends Error {}

// The token arrives in the link's fragment. It is kept for this tab and this origin alone.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", "/");
  }
}
takeToken();
addEventListener("hashchange", takeToken);

const authorization = () => `Bearer ${sessionStorage.getItem("token")}`;

async function post(path, options) {
  const response = await fetch(path, {
    method: "POST",
    headers: { Authorization: authorization() },
    ...options,
  });
  if (response.status === 401) throw new Unauthorized("This page's link is no longer valid.");
  if (!response.ok) throw new Error((await response.json()).message);
  return response;
}

export async function call(operation, args = {}, { onProgress, signal } = {}) {
  const response = await post(`/api/${operation}`, { body: JSON.stringify(args), signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (pending + read.value).split("\n");
    pending = lines.pop();
    for (const event of lines.map((line) => JSON.parse(line))) {
      if (event.error) throw new Error(event.message);
      if (event.result) return event.result;
      onProgress?.(event.progress);
    }
  }
  throw new Error("The daemon stopped before it had finished.");
}

// Only XMLHttpRequest tells how much of a body has gone.
export function upload(form, folderName, { onProgress, signal }) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open("POST", `/upload?${new URLSearchParams({ "folder-name": folderName })}`);
    request.setRequestHeader("Authorization", authorization());
    request.responseType = "json";
    request.upload.onprogress = (sent) => onProgress({ done_bytes: sent.loaded, total_bytes: sent.total });
    request.onload = () =>
      request.response?.cid
        ? resolve(request.response)
        : reject(new Error(request.response?.message ?? "The daemon's answer was cut short."));
    request.onerror = () => reject(new BrokenOff("The upload broke off, and nothing was added."));
    request.onabort = () => reject(signal.reason);
    signal.onabort = () => request.abort();
    request.send(form);
  });
}

export async function save(target, name) {
  const { link } = await (await post(`/link?${new URLSearchParams({ target, name })}`)).json();
  Object.assign(document.createElement("a"), { href: link, download: "" }).click();
}
