import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { launch, link, shows, visit } from "./support/browser.js";
import { Cluster, eventually } from "./support/cluster.js";

const MARKUP = `<script>document.body.remove()</script><img src=x onerror="document.body.remove()">`;
const idOf = (number) => `s${String(number).padStart(5, "0")}`;
const cluster = new Cluster();
let browser, node;

before(async () => {
  [browser, node] = await Promise.all([launch(), cluster.startNode()]);
  await node.record(
    Array.from({ length: 20_000 }, (_, number) => ({ station: idOf(number), time: Date.now(), temperature: 20 })),
  );
  await node.call("PUT", "/v1/stations/s12345", { name: "Zugspitze" });
  await node.call("PUT", "/v1/stations/s19999", { name: MARKUP });
});
after(() => Promise.all([browser?.close(), cluster.close()]));

function listsPage(page, first) {
  const names = Array.from({ length: 25 }, (_, place) => `Station ${idOf(first + place)}`);
  return eventually(async () => assert.deepEqual(await page.locator("tbody a").allInnerTexts(), names));
}

test("of 20,000 stations, one page at a time is fetched and drawn", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations`);
  await listsPage(page, 0);
  await link(page, "Next").click();
  await listsPage(page, 25);
  await link(page, "Next").click();
  await listsPage(page, 50);
  await link(page, "Previous").click();
  await listsPage(page, 25);
  const fetched = await page.evaluate(() =>
    performance
      .getEntriesByType("resource")
      .filter(({ name }) => name.includes("/v1/stations"))
      .map(({ name }) => name),
  );
  assert.deepEqual(
    [...new Set(fetched.map((url) => new URL(url).searchParams.get("after")))],
    [null, "s00024", "s00049"],
  );
  assert.ok(fetched.every((url) => url.includes("limit=25&")));
  await page.reload();
  await listsPage(page, 25);
  await link(page, "First").click();
  await listsPage(page, 0);
});

test("search covers every id and name, pages, and is kept in the URL", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations?after=s15000`);
  const field = page.getByRole("searchbox");
  await field.fill("s071");
  await listsPage(page, 7100);
  await link(page, "Next").click();
  await listsPage(page, 7125);
  await field.fill("zugSP");
  await shows(page.locator("tbody"), /^Zugspitze ?s12345 20.0 °C/);
  await link(page, "US").click();
  await page.waitForURL(/#\/stations\?units=us&search=zugSP$/);
  await page.reload();
  await shows(page.locator("tbody"), /^Zugspitze ?s12345 68.0 °F/);
  assert.equal(await field.inputValue(), "zugSP");
  await field.fill("a&b #c");
  await shows(page.locator("footer"), /No station's id or name contains “a&b #c”/);
});

test("a slow reply to an earlier search is abandoned", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations`);
  await page.route(/search=s01&/, () => {});
  const [slow] = await Promise.all([page.waitForRequest(/search=s01&/), page.getByRole("searchbox").fill("s01")]);
  await Promise.all([
    page.waitForEvent("requestfailed", (request) => request === slow),
    page.getByRole("searchbox").fill("s02"),
  ]);
  await listsPage(page, 2000);
  await shows(page.locator("#connection"), /Connected/);
});

test("a station named <script>… stays text", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations?search=${encodeURIComponent("<script>")}`);
  await link(page, MARKUP).click();
  await page.getByRole("heading", { name: MARKUP }).waitFor();
  assert.equal(await page.title(), `${MARKUP} · KillrWeather`);
  assert.equal(await page.locator("main script, main img").count(), 0);
});

test("stations are marked silent by the node's clock, not the browser's", async (t) => {
  const page = await visit(t, browser, node.url);
  const later = new Date(Date.now() + 2.5 * 3600_000);
  await page.clock.setSystemTime(later);
  await page.goto(`${node.url}/#/stations?search=s00001`);
  await shows(page.locator("tbody"), /Reporting/);
  await page.route(/v1\/(stations|cluster)/, async (route) => {
    const response = await route.fetch();
    await route.fulfill({ response, headers: { ...response.headers(), date: later.toUTCString() } });
  });
  await page.reload();
  await shows(page.locator("tbody"), /Silent ?2 hours ago/);
  await page.unrouteAll({ behavior: "ignoreErrors" });
});
