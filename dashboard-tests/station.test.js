import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { PHONE, card, downloadCsv, launch, link, shows, visit } from "./support/browser.js";
import { Cluster, eventually } from "./support/cluster.js";

const HOUR = 3600_000;
const OLD = "#/stations/725030:14732";
const cluster = new Cluster();
let browser, node;

/** 15 January 2020 in New York, hour by hour, with 10:00 to 13:00 missing. */
const winterDay = Array.from({ length: 24 }, (_, hour) => ({
  station: "725030:14732",
  time: Date.parse("2020-01-15T00:00-05:00") + hour * HOUR,
  temperature: hour - 3,
  precipitation: 1.27,
  raincounter: hour * 5,
  windspeed: hour < 2 ? 0 : hour < 7 ? 12 : 2,
  winddirection: hour < 7 ? 90 : hour % 2 ? 355 : 5,
})).filter((_, hour) => hour < 10 || hour > 13);

before(async () => {
  [browser, node] = await Promise.all([launch(), cluster.startNode()]);
  await node.record([...winterDay, { station: "725030:14732", time: "1965-06-01T12:00:00Z", temperature: 31 }]);
  await node.call("PUT", "/v1/stations/725030:14732", { name: "La Guardia", timezone: "America/New_York" });
  assert.equal(await cluster.fog(node.url, "--stations", "2", "--backfill", "2d", "--count", "1").exited, 0);
  await node.call("PUT", "/v1/stations/2", { name: "W".repeat(200) });
});
after(() => Promise.all([browser?.close(), cluster.close()]));

const readout = (page, name) => card(page, name).locator(".readout");

test("a station whose data is past is shown up to its last reading, in its own zone", async (t) => {
  const page = await visit(t, browser, `${node.url}/${OLD}`);
  await shows(page.locator(".notice:visible"), /ends at its last one, on Jan 15, 2020, 23:00/);
  await shows(page.locator(".caption"), /^Jan 14, 2020, 23:00 to Jan 15, 2020, 23:00, America\/New_York/);
  await shows(readout(page, "Temperature"), /^low -3.0, high 20.0 °C$/);
  await link(page, "Earlier").click();
  await shows(page.locator(".charts"), /No readings in this period/);
  await link(page, "Later").click();
  await shows(readout(page, "Temperature"), /^low -3.0, high 20.0 °C$/);
});

test("each range and the units have their URL", async (t) => {
  const page = await visit(t, browser, `${node.url}/${OLD}?range=hour`);
  await shows(readout(page, "Temperature"), /^low 20.0, high 20.0 °C$/);
  await link(page, "Year").click();
  await shows(readout(page, "Temperature"), /^low -3.0, high 20.0 °C$/);
  await link(page, "All").click();
  await shows(page.locator(".caption"), /^Jun 1, 1965/);
  await link(page, "US").click();
  await page.waitForURL(`${node.url}/${OLD}?units=us&range=all`);
  await page.reload();
  await shows(readout(page, "Temperature"), /^low 26.6, high 87.8 °F$/);
  await shows(readout(page, "Rain"), /^total 1.00 in$/);
  await shows(page.locator(".conditions"), /Temperature 68.0 °F .* Wind 4.5 mph/);
  await page.goBack();
  await shows(readout(page, "Temperature"), /^low -3.0, high 31.0 °C$/);

  const { shard } = await node.call("GET", "/v1/stations/725030:14732");
  await link(page, `Shard ${shard} on ${node.address}`).click();
  await shows(page.locator(".chosen small"), new RegExp(`^${shard}$`));
  await page.goto(`${node.url}/#/nowhere`);
  await shows(page.locator("main h1"), /No such page/);
});

test("rain comes from precipitation, or else from the counter", async (t) => {
  const page = await visit(t, browser, `${node.url}/${OLD}`);
  await shows(readout(page, "Rain"), /^total 25.4 mm$/);
  assert.equal(await card(page, "Rain, from its counter").count(), 0);
  await node.record(
    [100, 101, 103.5].map((raincounter, hour) => ({
      station: "gauge",
      time: Date.now() + (hour - 2) * HOUR,
      raincounter,
    })),
  );
  await page.goto(`${node.url}/#/stations/gauge`);
  await shows(readout(page, "Rain, from its counter"), /^total 3.5 mm$/);
});

test("the wind rose pairs each direction with its speed", async (t) => {
  const page = await visit(t, browser, `${node.url}/${OLD}?range=year`);
  await shows(card(page, "Wind rose"), /most often from N \(65%\).*calm 10% .*Built from 20 intervals of an hour/);
  const petals = await page
    .locator(".rose g")
    .evaluateAll((all) => all.map((petal) => [...petal.children].map((part) => part.textContent || part.classList[0])));
  assert.deepEqual(petals, [
    ["N: 65.0%", "speed-0"],
    ["E: 25.0%", "speed-4"],
  ]);
});

test("the CSV holds the period that is shown", async (t) => {
  const page = await visit(t, browser, `${node.url}/${OLD}`);
  const { name, lines } = await downloadCsv(page);
  assert.equal(name, "station-725030_14732.csv");
  assert.deepEqual(lines.slice(0, 2), [
    "station,time,type,value",
    "725030:14732,2020-01-15T05:00:00Z,temperature,-3.0",
  ]);
  assert.equal(lines.length, 1 + 20 * 5);
  await link(page, "All").click();
  await shows(page.locator(".caption"), /1965/);
  assert.equal((await downloadCsv(page)).lines.length, 2 + 20 * 5);
});

test("current values follow the live stream, but not late or future readings", async (t) => {
  const page = await visit(t, browser, node.url, { expected: /404/ });
  // With the ten-second refresh put off, only the stream can prompt one.
  await page.evaluate(() => {
    const plain = setTimeout;
    window.setTimeout = (run, wait) => (wait === 10_000 ? 0 : plain(run, wait));
  });
  await Promise.all([page.waitForResponse(/v1\/live/), page.goto(`${node.url}/#/stations/new`)]);
  await shows(page.locator("main"), /There is no station new/);
  const [station, time] = ["new", Date.now()];
  await node.record([{ station, time, temperature: 1 }]);
  await shows(page.locator(".conditions"), /Temperature 1.0 °C/);
  await shows(readout(page, "Temperature"), /high 1.0/);
  await node.record([
    { station, time: time - HOUR, temperature: 2 },
    { station, time: time + HOUR, temperature: 3 },
  ]);
  await node.record([{ station, time, humidity: 50 }]);
  await shows(page.locator(".conditions"), /Temperature 1.0 °C .* Humidity 50 %/);
  await node.record([{ station, time: time + 1, temperature: 4 }]);
  await shows(page.locator(".conditions"), /Temperature 4.0 °C/);
});

test("a station that has just begun opens on all it has, however absurd its values", async (t) => {
  const values = [1.7e308, -1.7e308, 0];
  await node.record(
    values.map((temperature, step) => ({
      station: "odd",
      time: Date.now() - step * 20_000,
      temperature,
      pressure: 1000 + step * 1e-13,
    })),
  );
  const page = await visit(t, browser, `${node.url}/#/stations/odd`);
  await page.waitForURL(/odd\?range=all$/);
  await shows(readout(page, "Temperature"), /^low -1.7e\+308, high 1.7e\+308 °C$/);
  await shows(page.locator(".caption"), /Each point covers 10 seconds/);
});

test("the last upload tells what was ignored and refused", async (t) => {
  await node.call(
    "GET",
    "/weatherstation/updateweatherstation.php?ID=console&PASSWORD=x&dateutc=now&tempf=68&humidity=900&soilmoisture=4",
  );
  const page = await visit(t, browser, `${node.url}/#/stations/console`);
  await shows(
    card(page, "Last upload"),
    /1 new reading by the Weather Underground protocol\. 1 refused humidity.* 1 ignored soilmoisture/,
  );
});

test("the keyboard alone reaches a station and reads its chart, gap included", async (t) => {
  const page = await visit(t, browser, node.url);
  async function tabTo(locator) {
    await locator.waitFor();
    for (let presses = 0; !(await locator.evaluate((element) => element === document.activeElement)); presses++) {
      assert.ok(presses < 30, `Tab does not reach ${locator}`);
      await page.keyboard.press("Tab");
    }
    assert.equal(await locator.evaluate((element) => getComputedStyle(element).outlineStyle), "solid");
  }
  await tabTo(link(page, "Stations"));
  await page.keyboard.press("Enter");
  await tabTo(page.getByRole("searchbox"));
  await page.keyboard.type("guardia");
  await shows(page.locator("footer"), /^1 station$/);
  await tabTo(link(page, "La Guardia"));
  await page.keyboard.press("Enter");
  await readout(page, "Temperature").waitFor();
  await tabTo(link(page, "US"));
  await page.keyboard.press("Enter");
  await shows(readout(page, "Temperature"), /°F/);
  assert.equal(await page.evaluate(() => document.activeElement.textContent), "US");

  await tabTo(card(page, "Temperature").getByRole("img"));
  await page.keyboard.press("Home");
  await shows(readout(page, "Temperature"), /^Jan 15, 2020, 00:00 · 26.6 °F/);
  for (let hour = 0; hour < 10; hour++) await page.keyboard.press("ArrowRight");
  await shows(readout(page, "Temperature"), /^no readings$/);
  await page.keyboard.press("ArrowRight");
  await shows(readout(page, "Temperature"), /^Jan 15, 2020, 14:00 · 51.8 °F/);
});

test("no view scrolls sideways on a phone", async (t) => {
  const page = await visit(t, browser, node.url, PHONE);
  for (const [path, last] of [
    ["/", ".members li"],
    ["/stations", "tbody tr"],
    ["/stations/2", ".rose"],
  ]) {
    await page.goto(`${node.url}/#${path}`);
    await page.locator(last).first().waitFor();
    await eventually(async () =>
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), PHONE.viewport.width, path),
    );
  }
});

test("the page and its charts follow the colour scheme", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations/1`);
  for (const [colorScheme, background, line] of [
    ["light", "rgb(244, 246, 250)", "dd5230ff"],
    ["dark", "rgb(14, 19, 27)", "ff8a66ff"],
  ]) {
    await page.emulateMedia({ colorScheme });
    assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), background);
    const hasLine = (canvas, line) => {
      const pixels = new DataView(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer);
      return Array.from({ length: pixels.byteLength / 4 }, (_, pixel) => pixels.getUint32(pixel * 4)).includes(
        parseInt(line, 16),
      );
    };
    await eventually(async () =>
      assert.ok(await card(page, "Temperature").locator("canvas").evaluate(hasLine, line), colorScheme),
    );
  }
});
