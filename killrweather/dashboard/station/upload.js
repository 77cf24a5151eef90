// How a station's last upload went, so that its owner can see why something is missing.

import { now } from "../lib/api.js";
import { card, h } from "../lib/dom.js";
import { ago, number, plural } from "../lib/format.js";

/** @type {Record<string, string | undefined>} */
const PROTOCOLS = {
  classic: "POST /weather",
  json: "POST /v1/readings",
  wunderground: "the Weather Underground protocol",
  ecowitt: "the Ecowitt protocol",
  ambient: "the Ambient Weather protocol",
  wslink: "the WSLink protocol",
  influx: "InfluxDB's line protocol",
  mqtt: "MQTT",
  sync: "a link from another site",
  kafka: "Kafka",
  "kafka-classic": "Kafka",
};

/** @param {string} verdict @param {string} tone @param {Notes} notes */
function remarks(verdict, tone, { count, examples }) {
  const list = h("ul", {}, ...examples.map((example) => h("li", {}, h("code", {}, example))));
  return (
    count > 0 &&
    h("div", { class: "remarks" }, h("span", { class: `state ${tone}` }, `${number(count)} ${verdict}`), list)
  );
}

/** @param {Station} station */
export function lastUpload({ lastUpload }) {
  if (!lastUpload) return undefined;
  const { time, protocol, stored, ignored, refused } = lastUpload;
  const clean = ignored.count + refused.count ? "" : " Nothing was ignored or refused.";
  return card(
    "Last upload",
    h("span", { class: "muted" }, ago(now() - Date.parse(time))),
    h("p", {}, `${plural(stored, "new reading")} by ${PROTOCOLS[protocol] ?? protocol}.${clean}`),
    remarks("refused", "bad", refused),
    remarks("ignored", "", ignored),
  );
}
