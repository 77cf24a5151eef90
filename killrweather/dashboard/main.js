// Shows the view that the URL names. A view stays in place while only its options change, so focus is kept.

import { clusterView } from "./cluster/view.js";
import { watchConnection } from "./connection.js";
import { byId, h } from "./lib/dom.js";
import { link, route } from "./lib/route.js";
import { recallUnits } from "./lib/units.js";
import { mapView } from "./map/view.js";
import { stationView } from "./station/view.js";
import { stationsView } from "./stations/view.js";
import { visitsView } from "./stations/visits.js";

const main = byId("view", HTMLElement);
const sections = [
  { path: "/", tab: h("a", {}, "Map") },
  { path: "/stations", tab: h("a", {}, "Stations") },
  { path: "/visits", tab: h("a", {}, "Visits") },
  { path: "/cluster", tab: h("a", {}, "Cluster") },
];

/** @type {{path: string, view: View, life: AbortController} | undefined} */
let open;
let showing = new AbortController();

/** @type {(path: string, signal: AbortSignal) => View} */
function viewAt(path, signal) {
  if (path === "/") return mapView(signal);
  if (path === "/cluster") return clusterView(signal);
  if (path === "/stations") return stationsView();
  if (path === "/visits") return visitsView();
  const id = /^\/stations\/([\w.:-]{1,64})$/.exec(path)?.[1];
  if (id) return stationView(id, signal);
  document.title = "No such page · KillrWeather";
  const remedy = h("p", {}, "Check the address, or ", h("a", { href: link("/stations") }, "search the stations"), ".");
  return { element: h("section", { class: "card" }, h("h1", {}, "No such page"), remedy), show() {} };
}

function navigate() {
  const { path, options } = route();
  showing.abort();
  showing = new AbortController();
  if (open?.path !== path) {
    open?.life.abort();
    const life = new AbortController();
    const view = viewAt(path, life.signal);
    main.replaceChildren(view.element);
    if (open) {
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    open = { path, view, life };
  }
  for (const section of sections) {
    section.tab.href = link(section.path);
    section.tab.ariaCurrent = path === section.path || path.startsWith(`${section.path}/`) ? "page" : null;
  }
  open.view.show(options, showing.signal);
}

byId("sections", HTMLElement).append(...sections.map(({ tab }) => tab));
addEventListener("hashchange", navigate);
watchConnection();
recallUnits();
navigate();
