import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { card, downloadCsv, launch, link, shows, visit } from "./support/browser.js";
import { Cluster, ROOT } from "./support/cluster.js";

const [ADMIN, READER] = ["admin-token-for-the-test", "read-token-for-the-test"];
const cluster = new Cluster("--token", ADMIN, "--read-token", READER);
let browser, node;
before(async () => ([browser, node] = await Promise.all([launch(), cluster.startNode()])));
after(() => Promise.all([browser?.close(), cluster.close()]));

test("the page and every file of its source are served without a token", async () => {
  const folder = join(ROOT, "killrweather/dashboard");
  const files = readdirSync(folder, { recursive: true }).filter((file) => /\.(js|css|svg|html)$/.test(file));
  assert.ok(files.includes("index.html"));
  for (const file of files) {
    const url = `${node.url}/${file === "index.html" ? "" : `dashboard/${file}`}`;
    const response = await fetch(url);
    assert.ok(
      (await response.text()) === readFileSync(join(folder, file), "utf8"),
      `${file} is not embedded as it is: rebuild, or list it in dashboard.rs`,
    );
    assert.match(response.headers.get("content-security-policy"), /default-src 'none'.*frame-ancestors 'none'/);
    assert.equal(response.headers.get("cache-control"), "no-cache");
    const statusWith = async (tag) => (await fetch(url, { method: "HEAD", headers: { "if-none-match": tag } })).status;
    assert.deepEqual([await statusWith(response.headers.get("etag")), await statusWith('"older"')], [304, 200]);
  }
});

test("it asks for a token, and sends it only in a header", async (t) => {
  const page = await visit(t, browser, `${node.url}/#/stations`, { expected: /401/ });
  const urls = [];
  page.on("request", (request) => urls.push(request.url()));
  const field = page.getByLabel("Token", { exact: true });
  await field.fill("a guess");
  await field.press("Enter");
  await shows(page.locator("#refusal"), /refused that token/);
  await field.fill(READER);
  await field.press("Enter");

  const curl = await card(page, "No stations yet").locator("code", { hasText: "curl" }).innerText();
  assert.ok(!curl.includes(READER));
  assert.equal(await cluster.shell(curl, { KILLRWEATHER_TOKEN: ADMIN }).exited, 0);
  await Promise.all([
    page.waitForResponse((reply) => reply.url().includes("/v1/live") && reply.ok()),
    link(page, "Station 62").click(),
  ]);
  assert.match((await downloadCsv(page)).lines[1], /^62,.*,temperature,10.3$/);
  await link(page, "Cluster").click();
  await page.reload();
  await shows(page.locator(".totals"), /Members up 1 of 1/);
  assert.deepEqual(
    urls.filter((url) => url.includes(READER)),
    [],
  );
  assert.equal(await page.evaluate(() => localStorage.length), 0);

  await page.getByRole("button", { name: "Forget token" }).click();
  await page.getByLabel("Remember it").check();
  await field.fill(READER);
  await field.press("Enter");
  const tab = await page.context().newPage();
  await tab.goto(node.url);
  await shows(tab.locator(".totals"), /Members up 1 of 1/);
});
