// A button that saves a reply as a file. A plain link could not carry the token.

import { request } from "./api.js";
import { h, problemNotice } from "./dom.js";

/** How long the browser has to begin saving the file. */
const SAVING_MS = 30_000;

/** @param {string} path @param {import("./api.js").Query} query @param {AbortSignal} signal */
async function download(path, query, signal) {
  const response = await request(path, query, signal);
  const href = URL.createObjectURL(await response.blob());
  const name = /filename="(.+)"/.exec(response.headers.get("content-disposition") ?? "")?.[1] ?? "killrweather.csv";
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), SAVING_MS);
}

/** It is disabled until it is offered something to fetch. @param {string} title @param {AbortSignal} signal */
export function downloadButton(title, signal) {
  const element = h("button", { type: "button", disabled: true, title }, "Download CSV");
  const problem = problemNotice();
  /** @type {[string, import("./api.js").Query]} */
  let offered = ["", {}];
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    [element.ariaBusy, element.textContent] = ["true", "Downloading…"];
    await download(...offered, signal).then(
      () => problem.report(),
      (error) => problem.report(`The download failed, and nothing was saved: ${error.message}. Try again.`),
    );
    [element.ariaBusy, element.textContent] = [null, "Download CSV"];
  });
  return {
    element,
    problem: problem.element,
    /** @param {string} path @param {import("./api.js").Query} query */
    offer: (path, query) => void ([offered, element.disabled] = [[path, query], false]),
    withdraw: () => void (element.disabled = true),
  };
}
