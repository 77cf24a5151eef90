// The stretches of a station's readings that quality control doubts, and the form that overrules it.

import { ApiError, post } from "../lib/api.js";
import { card, fill, h, patch, problemNotice } from "../lib/dom.js";
import { fetchFlags, reasonOf } from "../lib/flags.js";
import { moment, plural } from "../lib/format.js";
import { inOrder, measureOf } from "../lib/measures.js";

/** The charts shade at most this many, and the list shows this many of the newest. */
const [MOST_FLAGS, MOST_LISTED] = [2000, 20];

/** @param {string} id @param {Period} period @param {AbortSignal} signal */
export const flagsOf = (id, { from, to }, signal) =>
  fetchFlags({ station: id, from, to, precision: "ms" }, MOST_FLAGS, signal);

/** As RFC 3339, with the zone's offset. @param {number} time @param {string} timeZone */
function stamp(time, timeZone) {
  const local = new Date(time).toLocaleString("sv", { timeZone, timeZoneName: "longOffset" });
  const [day, clock, offset] = local.replace("−", "-").split(" ");
  return `${day}T${clock}${time % 1000 ? new Date(time).toISOString().slice(-5, -1) : ""}${offset.slice(3) || "Z"}`;
}

/** @param {string} id @param {() => void} onVerdict @param {AbortSignal} life */
function verdictDialog(id, onVerdict, life) {
  const title = h("h2", { id: "verdict-title" });
  const type = h("select", { name: "type" });
  const [first, last] = ["first", "last"].map((name) => h("input", { name, required: true, spellcheck: "false" }));
  const why = h("input", { name: "why", maxlength: 200, placeholder: "Optional" });
  const token = h("input", { type: "password", pattern: "[ -~]+", autocomplete: "off" });
  const tokenField = h("label", { hidden: true }, "Admin token", token);
  const problem = problemNotice();
  const [cancel, save] = [h("button", { type: "button" }, "Cancel"), h("button", { class: "primary" }, "Save")];
  const form = h(
    "form",
    { class: "stack" },
    title,
    h(
      "p",
      { class: "muted" },
      "A verdict overrules the checks and earlier verdicts. No reading is changed or deleted.",
    ),
    h("label", {}, "Sensor", type),
    h("label", {}, "First reading", first),
    h("label", {}, "Last reading", last),
    h("label", {}, "Reason", why),
    tokenField,
    problem.element,
    h("div", { class: "row" }, cancel, save),
  );
  const element = h("dialog", { class: "verdict", "aria-labelledby": title.id }, form);
  let verdict = "good";

  cancel.addEventListener("click", () => element.close());
  element.addEventListener("close", () => (token.value = ""));
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    save.disabled = true;
    try {
      const body = { type: type.value, first: first.value.trim(), last: last.value.trim(), verdict, why: why.value };
      await post(`v1/stations/${id}/flags`, body, token.value.trim(), life);
      element.close();
      onVerdict();
    } catch (error) {
      const isRefused = error instanceof ApiError && [401, 403].includes(error.status);
      const cause = error instanceof Error ? error.message : String(error);
      problem.report(
        isRefused ? "This needs the admin token. It is used for this verdict only." : `It was not saved: ${cause}.`,
      );
      tokenField.hidden &&= !isRefused;
      if (isRefused) token.focus();
    }
    save.disabled = false;
  });

  /** @param {"good" | "bad"} ruling @param {Pick<Flag, "type" | "first" | "last">} stretch @param {string[]} types @param {string} zone */
  function open(ruling, stretch, types, zone) {
    verdict = ruling;
    title.textContent = `Mark readings as ${ruling}`;
    fill(
      type,
      ...inOrder(types).map((name) =>
        h("option", { value: name, selected: name === stretch.type }, measureOf(name).label)
      ),
    );
    [first.value, last.value, why.value] = [stamp(stretch.first, zone), stamp(stretch.last, zone), ""];
    problem.report();
    element.showModal();
  }
  return { element, open };
}

/** @param {string} id @param {() => void} onVerdict @param {AbortSignal} life */
export function flagsCard(id, onVerdict, life) {
  const dialog = verdictDialog(id, onVerdict, life);
  const list = h("ul", { class: "flags" });
  const note = h("p", { class: "muted" });
  const markBad = h("button", { type: "button" }, "Mark readings as bad…");
  /** @type {{listed: Flag[], types: string[], period: Period} | undefined} */
  let shown;

  markBad.addEventListener("click", () => {
    if (!shown) return;
    const { types, period: { from, to, zone } } = shown;
    const [first, last] = [from, to].map((time) => Math.floor(time / 1000) * 1000);
    dialog.open("bad", { type: inOrder(types)[0], first, last }, types, zone);
  });
  list.addEventListener("click", ({ target }) => {
    if (!(target instanceof HTMLButtonElement) || !shown) return;
    dialog.open("good", shown.listed[Number(target.value)], shown.types, shown.period.zone);
  });

  /** @param {Awaited<ReturnType<typeof flagsOf>>} found @param {string[]} types @param {Period} period */
  function draw({ flags, isCut }, types, period) {
    const listed = flags.toSorted((a, b) => b.last - a.last).slice(0, MOST_LISTED);
    shown = { listed, types, period };
    const items = listed.map((flag, place) => {
      const [first, last] = [flag.first, flag.last].map((time) => moment(time, period.zone));
      const when = `${plural(flag.count, "reading")}, ${first === last ? first : `${first} to ${last}`}`;
      const words = h(
        "div",
        {},
        h("b", {}, measureOf(flag.type).label),
        " ",
        reasonOf(flag),
        h("small", { class: "muted" }, when),
      );
      return h("li", {}, words, h("button", { type: "button", value: place }, "Mark as good…"));
    });
    patch(list, ...items);
    list.hidden = !flags.length;
    note.hidden = flags.length > 0 && flags.length === listed.length;
    const more = `There are ${isCut ? "over " : ""}${
      plural(flags.length - listed.length, "more flag")
    }. Choose a shorter range to see them.`;
    patch(note, flags.length ? more : "No reading of this period is flagged.");
    element.hidden = false;
  }
  const element = card("Flagged readings", markBad, list, note, dialog.element);
  element.hidden = true;
  return { element, draw };
}
