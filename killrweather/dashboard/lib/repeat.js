// Keeps something up to date while the tab is visible.

import { ApiError, connection } from "./api.js";

const RETRY_MS = 2000;
/** However often a run is asked for, runs are this far apart. */
const REST_MS = 400;

/**
 * Runs `task` now and then every `interval`, one run at a time, until `signal` aborts. It runs sooner after a
 * failure, when the tab or the node comes back, and when the returned function is called.
 * @param {AbortSignal} signal @param {number} interval
 * @param {() => Promise<number | void>} task It may name another wait until its next run.
 * @param {(message?: string) => void} [report] Told of each outcome that `connection` does not explain.
 */
export function repeat(signal, interval, task, report) {
  let timer = 0;
  let running = false;
  let wanted = false;
  let finished = -Infinity;

  async function run() {
    if (signal.aborted || document.hidden || connection.state === "locked") return;
    [running, wanted] = [true, false];
    let wait = interval;
    try {
      wait = (await task()) ?? interval;
      report?.();
    } catch (error) {
      wait = Math.min(interval, RETRY_MS);
      if (!signal.aborted) report?.(explain(error));
    }
    [running, finished] = [false, performance.now()];
    timer = setTimeout(run, wanted ? REST_MS : wait);
  }

  function soon() {
    wanted = true;
    if (running) return;
    clearTimeout(timer);
    timer = setTimeout(run, finished + REST_MS - performance.now());
  }

  let before = connection.state;
  const reconnected = () => {
    if (before === "lost" || before === "locked") soon();
    before = connection.state;
  };
  connection.addEventListener("change", reconnected, { signal });
  document.addEventListener("visibilitychange", soon, { signal });
  signal.addEventListener("abort", () => clearTimeout(timer));
  run();
  return soon;
}

/** @param {unknown} error */
function explain(error) {
  if (connection.state !== "online") return undefined;
  const cause = error instanceof Error ? error.message : String(error);
  return error instanceof ApiError ? `The node says: ${cause}.` : `This could not be updated (${cause}). Retrying…`;
}
