// The URL's hash: `#/path?options`.

import { h } from "./dom.js";

/** @typedef {Record<string, string | null | undefined>} Changes An empty value removes the option. */

export function route() {
  const [, path, query] = /^#?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { path: path.replace(/%3A/gi, ":").replace(/(.)\/$/, "$1") || "/", options: new URLSearchParams(query) };
}

/** A link to a view. The choice of units goes along. @param {string} path @param {Changes} options */
export function link(path, options = {}) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries({ units: route().options.get("units"), ...options })) {
    if (value) query.set(name, value);
  }
  return `#${path}${query.size ? `?${query}` : ""}`;
}

/** A link to the present view with other options. @param {Changes} changes */
export function linkWith(changes) {
  const { path, options } = route();
  return link(path, { ...Object.fromEntries(options), ...changes });
}

/**
 * Links that set one option.
 * @param {string} label @param {{text: string, changes: Changes, chosen: boolean}[]} entries
 */
export function choices(label, entries) {
  const links = entries.map(({ text, changes, chosen }) =>
    h("a", { href: linkWith(changes), "aria-current": chosen && "true" }, text)
  );
  return h("div", { class: "choices", role: "group", "aria-label": label }, ...links);
}

/** A link that looks like a button, and is disabled if it leads nowhere. @param {string} text @param {string | false} href @param {string} [label] */
export const buttonLink = (text, href, label) =>
  h(
    "a",
    { class: "button", role: "link", href, "aria-label": label, title: label, "aria-disabled": !href && "true" },
    text,
  );
