// A station's current values, one tile for each type that it has.

import { now } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { quality } from "../lib/flags.js";
import { ago, moment } from "../lib/format.js";
import { holdsAt } from "../lib/freshness.js";
import { inOrder, measureOf, pointOf, POINTS } from "../lib/measures.js";
import { unitOf } from "../lib/units.js";

/**
 * The computed types worth showing. The heat index and wind chill are already in "feels like", and without humidity
 * or wind that is only the temperature again.
 * @param {StationState} state
 */
export function derivedTypes({ current, derived }) {
  const canFeel = current.humidity || current.dewpoint || current.windspeed;
  return [...(canFeel ? ["feelslike"] : []), "dewpoint", "humidity", "pressure"].filter((type) =>
    derived[type] && !current[type]
  );
}

/** The large figure of a tile, and what follows it. @param {string} type @param {number} value */
function figureOf(type, value) {
  const unit = unitOf(type);
  return measureOf(type).kind === "direction"
    ? [POINTS[pointOf(value)], unit.text(value)]
    : [unit.figure(value), unit.symbol];
}

/** A sensor whose last reading is flagged shows its last good one. @param {StationState} state @param {string} zone */
export function conditions(state, zone) {
  const { current, checked, derived } = state;
  return inOrder([...Object.keys(current), ...derivedTypes(state)]).map((type) => {
    const latest = current[type] ?? derived[type];
    if (!latest) return undefined;
    const isFlagged = current[type] && Date.parse(checked[type]?.time ?? "0001") < Date.parse(latest.time);
    const reading = isFlagged && quality() === "checked" ? checked[type] : latest;
    const time = Date.parse((reading ?? latest).time);
    const [figure, suffix] = reading ? figureOf(type, reading.value) : ["–", ""];
    const age = h(
      "time",
      { datetime: (reading ?? latest).time, title: `${moment(time, zone)}, ${zone}` },
      ago(now() - time),
    );
    return h(
      "div",
      { "data-type": type, class: !holdsAt(now(), time, state.station.interval) && "old" },
      h("dt", {}, measureOf(type).label),
      h("dd", {}, h("b", {}, figure), " ", suffix),
      h(
        "dd",
        {},
        current[type] ? age : h("small", { title: "From the station's other readings" }, "computed"),
        isFlagged &&
          h("small", { class: "state warn", title: `It last read ${unitOf(type).text(latest.value)}` }, "now flagged"),
      ),
    );
  });
}
