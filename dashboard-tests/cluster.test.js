import assert from "node:assert/strict";
import { after, before, beforeEach, test } from "node:test";
import { card, launch, link, setHidden, shows, visit } from "./support/browser.js";
import { Cluster, eventually } from "./support/cluster.js";

let browser, cluster;
before(async () => (browser = await launch()));
// A cluster outlives its test's page, which would otherwise log the loss.
beforeEach(async () => {
  await cluster?.close();
  cluster = new Cluster();
});
after(() => Promise.all([browser?.close(), cluster?.close()]));

/** Each cell, once the grid agrees with the node and that many members hold all the shards. */
function settledGrid(page, node, memberCount) {
  return eventually(async () => {
    const { members } = await node.call("GET", "/v1/cluster");
    const cells = await page.locator(".shards .shard").evaluateAll((cells) =>
      cells.map((cell) => ({
        title: cell.title,
        look: `${cell.querySelector("b").textContent} ${getComputedStyle(cell).getPropertyValue("--owner")}`,
      })),
    );
    assert.equal(members.filter(({ shards }) => shards.length >= Math.floor(100 / memberCount)).length, memberCount);
    assert.deepEqual([members.length, cells.length], [memberCount, 100]);
    return cells.map(({ title, look }, shard) => {
      const owner = members.find(({ shards }) => shards.includes(shard)).address;
      assert.equal(title, `Shard ${shard}: ${owner} (up)`);
      return { owner, look };
    });
  });
}

test("a killed node's shards move on the grid, and the others keep their colours", async (t) => {
  const [first, second, third] = await cluster.startNodes(3);
  const page = await visit(t, browser, third.url, { expected: /503/ });
  cluster.fog(second.url, third.url, "--stations", "20", "--interval", "1s", "--batch", "500");
  await shows(
    page.locator(".totals"),
    /Members up 3 of 3 Shards served 100 of 100 Active stations 20 in memory Ingest rate [1-9]/,
  );
  await shows(page.locator(".members li", { hasText: "coordinator" }), new RegExp(first.address));
  const was = await settledGrid(page, third, 3);
  const looks = new Map(was.map(({ owner, look }) => [owner, look]));
  assert.equal(
    new Set([...looks.values()].flatMap((look) => look.split(" "))).size,
    6,
    "three letters and three colours",
  );

  await page.evaluate(() => {
    window.marked = new Set();
    const note = (changes) => changes.forEach(({ target }) => window.marked.add(Number(target.firstChild.textContent)));
    new MutationObserver(note).observe(document.querySelector(".shards"), {
      subtree: true,
      attributeFilter: ["data-moved"],
    });
  });
  await first.kill();
  const is = await settledGrid(page, third, 2);
  for (const { owner, look } of is) assert.equal(look, looks.get(owner));
  const orphans = was.flatMap(({ owner }, shard) => (owner === first.address ? shard : []));
  assert.deepEqual(await page.evaluate(() => [...window.marked].sort((a, b) => a - b)), orphans);
  await shows(card(page, "Events"), new RegExp(`${first.address} is down`));
  await shows(card(page, "Events"), /shards? moved from A to [BC]/);
  await shows(page.locator(".members li", { hasText: "coordinator" }), new RegExp(second.address));

  await page.reload();
  assert.deepEqual(await settledGrid(page, third, 2), is);
  const fourth = await cluster.startNode();
  await shows(card(page, "Events"), new RegExp(`D ${fourth.address} joined`));
});

test("a hidden tab lets go of its stream, and catches up when it is shown", async (t) => {
  const node = await cluster.startNode();
  const page = await visit(t, browser, node.url, { expected: /503/, reducedMotion: "reduce" });
  await settledGrid(page, node, 1);
  await Promise.all([
    page.waitForEvent("requestfailed", (request) => request.url().endsWith("/events")),
    setHidden(page, true),
  ]);
  const other = await cluster.startNode();
  await eventually(async () => assert.equal((await node.call("GET", "/v1/cluster")).members[1].shards.length, 50));
  await setHidden(page, false);
  await shows(
    card(page, "Events"),
    new RegExp(`50 shards moved from A to B ${other.address} \\(while you were away\\)`),
  );
  const motion = await page
    .locator(".shards .owner-1")
    .first()
    .evaluate((cell) => {
      cell.dataset.moved = "";
      return cell.getAnimations().length;
    });
  assert.equal(motion, 0, "reduced motion");
});

test("a lost node is announced, with a way to another member, and is found again", async (t) => {
  const [node, other] = await cluster.startNodes(2);
  await node.record([{ station: "62", time: Date.now(), temperature: 10.3 }]);
  const page = await visit(t, browser, `${node.url}/#/stations?units=us`, { expected: /net::ERR_|503/ });
  await shows(page.locator("tbody"), /50.5 °F/);
  await page.waitForResponse(/v1\/cluster$/);

  await node.kill();
  await shows(page.locator("#lost"), /Lost the node at 127\.0\.0\.1.*Retrying/);
  assert.equal(await link(page, new URL(other.url).host).getAttribute("href"), `${other.url}/#/stations?units=us`);

  const again = await cluster.startNode("--http-port", new URL(node.url).port);
  await eventually(() => again.record([{ station: "62", time: Date.now(), temperature: 20 }]));
  await shows(page.locator("tbody"), /68.0 °F/);
  assert.ok(await page.locator("#lost").isHidden());

  await page.waitForResponse(/v1\/cluster$/);
  await again.kill();
  await link(page, new URL(other.url).host).click();
  await page.waitForURL(`${other.url}/#/stations?units=us`);
  await shows(page.locator("tbody"), /68.0 °F/);
});

test("an empty cluster shows commands that feed it", async (t) => {
  const node = await cluster.startNode();
  const page = await visit(t, browser, node.url);
  const welcome = card(page, "No stations yet");
  await welcome.waitFor();
  const [fog, curl, importer] = await welcome.locator(".command code").allInnerTexts();
  assert.equal(importer, `killrweather import readings.csv --url ${node.url}`);
  assert.equal(await cluster.shell(curl).exited, 0);
  await welcome.waitFor({ state: "hidden" });
  assert.equal(await cluster.shell(`${fog} --stations 1 --count 1`).exited, 0);
  await link(page, "Stations").click();
  await shows(page.locator("tbody"), /Station 1 .* Station 62 10.3 °C/);
});
