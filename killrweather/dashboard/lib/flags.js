// Quality control's flags, as the API lists them.

import { get } from "./api.js";
import { route } from "./route.js";

const PAGE = 1000;
/** @type {Record<string, string | undefined>} */
const CHECKS = {
  range: "Out of range",
  spike: "Spike",
  stuck: "Stuck",
  inconsistent: "Inconsistent",
  neighbours: "Unlike its neighbours",
  manual: "Marked as bad",
};

/** The API's `quality`. Flagged readings are left out unless the URL asks for all. */
export const quality = () => (route().options.get("quality") === "all" ? "all" : "checked");

/** @param {Flag} flag */
export const reasonOf = ({ check, why }) => `${CHECKS[check] ?? check}${why ? `: ${why}` : ""}`;

/** Stops at the page that brings them to `most`. @param {import("./api.js").Query} query @param {number} most @param {AbortSignal} signal */
export async function fetchFlags(query, most, signal) {
  /** @type {Flag[]} */
  const flags = [];
  let after = null;
  do {
    /** @type {{flags: (Omit<Flag, "first" | "last"> & {first: string, last: string})[], next: string | null}} */
    const page = await get("v1/network/flags", { ...query, limit: PAGE, after }, signal);
    flags.push(...page.flags.map((flag) => ({ ...flag, first: Date.parse(flag.first), last: Date.parse(flag.last) })));
    after = page.next;
  } while (after && flags.length < most);
  return { flags, isCut: Boolean(after) };
}
