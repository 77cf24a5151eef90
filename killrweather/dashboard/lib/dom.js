// Builds elements. Strings only ever become text nodes or attribute values, never markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

/** @type {<E extends Element>(element: E, attributes: Attributes, children: Child[]) => E} */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Attributes} attributes @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @type {(element: Element, ...children: Child[]) => void} */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => child || []));
}

/**
 * Like `fill`, but keeps the nodes that are there, so a refresh disturbs neither focus, selection nor a click.
 * Only attributes and text are carried over, so the children must have no listeners.
 * @type {(element: Element, ...children: Child[]) => void}
 */
export function patch(element, ...children) {
  const wanted = h("div", {}, ...children).childNodes;
  const count = wanted.length;
  [...wanted].forEach((next, place) => {
    const old = element.childNodes[place];
    if (!old) element.append(next);
    else if (old.isEqualNode(next)) return;
    else if (old instanceof Element && next instanceof Element && old.tagName === next.tagName) {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      patch(old, ...next.childNodes);
    } else old.replaceWith(next);
  });
  while (element.childNodes.length > count) element.lastChild?.remove();
}

/** @type {<E extends HTMLElement>(id: string, kind: new () => E) => E} */
export function byId(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`index.html lacks #${id}`);
  return element;
}

/** @type {(title: string, aside: Child, ...body: Child[]) => HTMLElement} */
export function card(title, aside, ...body) {
  return h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title), aside), ...body);
}

/**
 * Figures under headings. Each row's first cell names it. It scrolls sideways by itself if it is too wide.
 * @param {string} label @param {string[]} headings @param {Child[][]} rows @param {Child[]} [total]
 */
export function table(label, headings, rows, total) {
  /** @param {Child[]} cells */
  const row = ([name, ...cells]) =>
    h("tr", {}, h("th", { scope: "row" }, name), ...cells.map((cell) => h("td", {}, cell)));
  const head = h("thead", {}, h("tr", {}, ...headings.map((heading) => h("th", { scope: "col" }, heading))));
  const parts = [head, h("tbody", {}, ...rows.map(row)), total && h("tfoot", {}, row(total))];
  return h("div", { class: "figures", tabindex: 0, role: "region", "aria-label": label }, h("table", {}, ...parts));
}

/** A place for a failure's message. `report` shows one, or with none clears it. */
export function problemNotice() {
  const element = h("p", { class: "notice warn", role: "alert", hidden: true });
  /** @param {string} [message] */
  const report = (message) => {
    element.hidden = !message;
    patch(element, message);
  };
  return { element, report };
}
