// Retakes docs/dashboard.png: four nodes under the fog, just after one of them was killed.

import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { card, launch, newPage, shows } from "./support/browser.js";
import { Cluster, ROOT } from "./support/cluster.js";

const cluster = new Cluster();
const browser = await launch();
try {
  const nodes = await cluster.startNodes(4);
  const page = await newPage(browser, { viewport: { width: 1240, height: 890 }, deviceScaleFactor: 1.25 });
  await page.goto(nodes[0].url);
  await shows(card(page, "Events"), /Watching/);
  cluster.fog(...nodes.map(({ url }) => url), "--stations", "200", "--interval", "1s", "--batch", "1000");
  // These pauses only compose the picture: they fill the chart, and let the moved shards settle.
  await sleep(25_000);
  await nodes[1].kill();
  await shows(card(page, "Events"), /moved/);
  await sleep(8000);
  await page.screenshot({ path: join(ROOT, "docs/dashboard.png") });
} finally {
  await Promise.all([browser.close(), cluster.close()]);
}
