// Chooses the moment that the map shows: by steps, by a slider over the last days, or by its date.

import { h } from "../lib/dom.js";
import { HOUR, MINUTE, moment } from "../lib/format.js";
import { linkWith } from "../lib/route.js";

const SLIDER_HOURS = 72;
/** While the slider is dragged, the node is asked at most this often. */
const DRAG_MS = 120;

/** As a datetime-local field holds it, in the browser's zone. @param {number} time */
const localText = (time) => new Date(time - new Date(time).getTimezoneOffset() * MINUTE).toISOString().slice(0, 16);

export function timeline() {
  const earlier = h("button", { type: "button", "aria-label": "An hour earlier", title: "An hour earlier" }, "‹");
  const later = h("button", { type: "button", "aria-label": "An hour later", title: "An hour later" }, "›");
  const slider = h("input", { type: "range", min: -SLIDER_HOURS, max: 0, value: 0, "aria-label": "Hours back" });
  const field = h("input", { type: "datetime-local", min: "1000-01-01T00:00", "aria-label": "Time shown" });
  const latest = h("button", { type: "button", class: "latest" }, "Live");
  /** The moment shown, and the latest that there is to show. */
  let [shown, end] = [Date.now(), Date.now()];
  let dragging = 0;

  /** @param {number} time */
  function go(time) {
    shown = Math.min(time, end);
    if (field.isConnected) {
      location.replace(linkWith({ at: time < end ? new Date(time).toISOString().replace(".000", "") : null }));
    }
  }
  earlier.addEventListener("click", () => go((Math.ceil(shown / HOUR) - 1) * HOUR));
  later.addEventListener("click", () => go((Math.floor(shown / HOUR) + 1) * HOUR));
  latest.addEventListener("click", () => go(end));
  slider.addEventListener("input", () => {
    dragging ||= setTimeout(() => {
      dragging = 0;
      go((Math.ceil(end / HOUR) + slider.valueAsNumber) * HOUR);
    }, DRAG_MS);
  });
  field.addEventListener("change", () => field.value && field.validity.valid && go(new Date(field.value).getTime()));

  /** @param {number | undefined} at @param {number} newest @param {boolean} isPast The newest readings are old. */
  function show(at, newest, isPast) {
    [shown, end] = [at ?? newest, newest];
    if (!dragging) slider.valueAsNumber = Math.ceil(shown / HOUR) - Math.ceil(end / HOUR);
    slider.ariaValueText = moment(shown);
    if (document.activeElement !== field) field.value = localText(shown);
    later.ariaDisabled = at === undefined ? "true" : null;
    latest.ariaPressed = String(at === undefined);
    latest.textContent = isPast ? "Latest" : "Live";
  }
  const element = h(
    "div",
    { class: "timeline", role: "group", "aria-label": "Time" },
    earlier,
    slider,
    later,
    field,
    latest,
  );
  return { element, show };
}
