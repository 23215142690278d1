// Opens the dashboard in headless Chromium. Every visit also fails on a console error.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before } from "node:test";
import { chromium } from "playwright-core";
import { eventually } from "./server.js";

const QUIET = ["gpu", "quic", "background-networking", "component-update", "sync"].map((part) => `--disable-${part}`);
export const TWO_TENANTS = `
  memory = "32MiB"
  policy = "lru"
  tenants.shop = { prefix = "shop:", reserved = "8MiB" }
  tenants.search = { prefix = "search:" }
`;

let browser;

before(async () => {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  assert.ok(executablePath, "install chromium, or name it in CHROMIUM");
  browser = await chromium.launch({ executablePath, args: [...QUIET, "--no-first-run"] });
});
after(() => browser?.close());

/** Runs `steps` on the server's dashboard. `expected` matches the console errors that they provoke on purpose. */
export async function visit(server, steps, { expected, ...options } = {}) {
  const [page, problems] = [await browser.newPage(options), []];
  page.setDefaultTimeout(60_000);
  page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(server.url) || problems.push(`fetched ${request.url()}`));
  try {
    await page.goto(server.url);
    await steps(page);
    assert.deepEqual(problems.filter((problem) => !expected?.test(problem)), []);
  } finally {
    await page.close();
  }
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
export const set = (key, bytes) => `set ${key} 0 0 ${bytes} noreply\r\n${"v".repeat(bytes)}`;
export const names = (page) => page.locator("#rows a").allTextContents();
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const refreshed = (page) => page.waitForResponse(/v1\/charts/).then(() => page.waitForResponse(/v1\/charts/));
export const overflow = (page) => page.evaluate(() => document.documentElement.scrollWidth - innerWidth);

export const shows = (page, selector, wanted) =>
  eventually(async () => {
    assert.ok(await page.isVisible(selector), `${selector} is not on show`);
    (wanted instanceof RegExp ? assert.match : assert.equal)(await page.textContent(selector), wanted);
  });

/** Waits for the tenant's view, since arriving there clears its form. */
export async function open(page, name) {
  await page.getByRole("link", { name, exact: true }).click();
  await shows(page, "#name", name);
}
