// Server-sent events, read through fetch because EventSource cannot send a token.

import { request } from "./api.js";
import { repeat } from "./repeat.js";

const RECONNECT_MS = 1000;

/**
 * Follows a stream until `signal` aborts. A browser allows six connections to a node across all its tabs, so a
 * view follows one stream at most, and a hidden tab lets go of it.
 * @param {object} stream
 * @param {string} stream.path
 * @param {import("./api.js").Query} [stream.query]
 * @param {number} stream.timeout The silence, in milliseconds, after which it connects anew.
 * @param {() => void} stream.onOpen Events may have been missed before this.
 * @param {(name: string, data: any) => void} stream.onEvent
 * @param {(message?: string) => void} [stream.report]
 * @param {AbortSignal} signal
 */
export function follow({ path, query = {}, timeout, onOpen, onEvent, report }, signal) {
  async function listen() {
    const attempt = new AbortController();
    const end = () => attempt.abort();
    document.addEventListener("visibilitychange", end, { signal: attempt.signal });
    let watchdog = setTimeout(end, timeout);
    try {
      const response = await request(path, query, AbortSignal.any([signal, attempt.signal]));
      const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
      report?.();
      onOpen();
      let rest = "";
      for (;;) {
        // A stream that breaks off is no news by itself: the next attempt shows whether the node is gone.
        const text = (await reader?.read().catch(() => undefined))?.value;
        if (text === undefined || signal.aborted) return;
        clearTimeout(watchdog);
        watchdog = setTimeout(end, timeout);
        const blocks = (rest + text).split("\n\n");
        rest = blocks.pop() ?? "";
        for (const block of blocks) {
          const data = /^data: ?(.*)$/m.exec(block)?.[1];
          if (data) onEvent(/^event: ?(.*)$/m.exec(block)?.[1] ?? "message", JSON.parse(data));
        }
      }
    } catch (error) {
      if (!attempt.signal.aborted) throw error;
    } finally {
      clearTimeout(watchdog);
      end();
    }
  }
  repeat(signal, RECONNECT_MS, listen, report);
}
