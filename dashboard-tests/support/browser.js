// Headless Chromium, and pages that fail their test on any console error or breach of the security policy.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { PATIENCE_MS, ROOT, eventually } from "./cluster.js";

export const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };

export function launch() {
  const onPath = ["chromium", "chromium-browser", "google-chrome"].flatMap((name) =>
    process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
  );
  const executablePath = process.env.KILLRWEATHER_TEST_CHROMIUM ?? onPath.find(existsSync);
  assert.ok(executablePath, "no chromium on the PATH: install it, or set KILLRWEATHER_TEST_CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** Saves a rebuild after each edit. The node's own headers still apply. @param {import("playwright-core").BrowserContext} context */
function serveFromSource(context) {
  return context.route(/\/dashboard\/.*\.(js|css)$/, (route) =>
    route.fulfill({ path: join(ROOT, "killrweather", new URL(route.request().url()).pathname) }),
  );
}

/**
 * @param {import("playwright-core").Browser} browser
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
export async function newPage(browser, options) {
  const context = await browser.newContext({
    locale: "en-US",
    timezoneId: "UTC",
    viewport: { width: 1280, height: 800 },
    ...options,
  });
  context.setDefaultTimeout(PATIENCE_MS);
  if (process.env.KILLRWEATHER_TEST_SOURCE) await serveFromSource(context);
  return context.newPage();
}

/**
 * @param {import("node:test").TestContext} test @param {import("playwright-core").Browser} browser @param {string} url
 * @param {import("playwright-core").BrowserContextOptions & {expected?: RegExp}} [options]
 *   `expected` matches the failed requests that the test brings about, which Chromium logs as errors.
 */
export async function visit(test, browser, url, { expected, ...options } = {}) {
  const page = await newPage(browser, options);
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.stack));
  page.on("console", (message) => {
    if (message.type() === "error" && !expected?.test(message.text()))
      errors.push(`${message.text()} ${message.location().url}`);
  });
  test.after(async () => {
    await page.context().close();
    assert.deepEqual(errors, []);
  });
  await page.goto(url);
  return page;
}

/** Waits until it is visible with such text. @param {import("playwright-core").Locator} locator @param {RegExp} pattern */
export function shows(locator, pattern) {
  return eventually(async () => {
    assert.match((await locator.innerText()).replace(/\s+/g, " "), pattern);
    assert.ok(await locator.isVisible());
  });
}

/** @param {import("playwright-core").Page} page @param {string} name */
export const card = (page, name) => page.getByRole("region", { name, exact: true });

/** @param {import("playwright-core").Page} page @param {string} name */
export const link = (page, name) => page.getByRole("link", { name, exact: true });

/** Headless pages are always visible, so this stands in for a change of tab. @param {import("playwright-core").Page} page @param {boolean} hidden */
export function setHidden(page, hidden) {
  return page.evaluate((value) => {
    Object.defineProperty(document, "hidden", { value, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
  }, hidden);
}

/** @param {import("playwright-core").Page} page */
export async function downloadCsv(page) {
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name: "Download CSV" }).click(),
  ]);
  const text = Buffer.concat(await (await download.createReadStream()).toArray()).toString();
  return { name: download.suggestedFilename(), lines: text.trimEnd().split("\n") };
}
