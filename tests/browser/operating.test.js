// What an operator does on the dashboard, and what it says when things go wrong.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { TWO_TENANTS, names, open, overflow, press, refreshed, set, shows, times, visit } from "./page.js";
import { ROOT, eventually, serve } from "./server.js";

const PHONE = { viewport: { width: 380, height: 700 } };
const TLS = 'admin.tls = true\ntls = { certificate = "certificate.pem", key = "key.pem" }';

test("over TLS, a trial names both formulas after a reload, and Load installs what was tried", async (t) => {
  const server = await serve(t, `${TWO_TENANTS}\n${TLS}`);
  await visit(server, async (page) => {
    assert.match(page.url(), /^https:/);
    await open(page, "shop");
    await page.fill("#formula", "hits / size");
    await press(page, "Load");
    await shows(page, "#outcome", "Loaded formula (rank=hits / size).");
    await page.fill("#formula", "cost * hits");
    await press(page, "Try on live traffic");
    await shows(page, "#outcome", /^Started a trial/);
    await page.reload();
    await shows(page, "#trial", /Candidateformula \(rank=cost \* hits\)Againstformula \(rank=hits \/ size\).*warming up, \d+% done/);
    assert.equal(await page.inputValue("#formula"), "cost * hits");
    await press(page, "Load");
    await shows(page, "#policy", /Parametersrank=cost \* hits/);
  }, { ignoreHTTPSErrors: true });
});

test("a file that was tried can be loaded after a reload", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await visit(server, async (page) => {
    await open(page, "shop");
    await page.setInputFiles("#file", join(ROOT, "policies/built/lfu.wasm"));
    await press(page, "Try on live traffic");
    await shows(page, "#outcome", /^Started a trial/);
    await page.reload();
    await press(page, "Load the candidate");
    await shows(page, "#policy-outcome", "Loaded lfu.");
    assert.equal((await server.api("tenants/shop")).policy, "lfu");
  });
});

test("a double click on Roll back goes back once, and says to what", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.api("tenants/shop/policy", "PUT", { policy: "slru", params: { protected_percent: "50" } });
  await server.api("tenants/shop/policy", "PUT", { policy: "sieve" });
  await visit(server, async (page) => {
    await open(page, "shop");
    await shows(page, "#policy", /Rolls back toslru.*protected_percent=50/);
    // The second click comes after the first has been carried out.
    await page.hover("#roll-back");
    for (const clickCount of [1, 2]) {
      await page.mouse.down({ clickCount });
      await page.mouse.up({ clickCount });
      await refreshed(page);
      await shows(page, "#policy-outcome", "Rolled back to slru (protected_percent=50).");
    }
    assert.equal((await server.api("tenants/shop")).policy, "slru");
  });
});

test("a server that hangs is reported within 5 s, in view, with the figures' age", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await visit(server, async (page) => {
    // The page's clock stands still but for `runFor`, so that the machine's speed plays no part.
    await page.clock.install();
    await page.reload();
    await shows(page, "#count", "3 of 3 shown");
    await page.clock.pauseAt(await page.evaluate(() => Date.now() + 500));
    await page.evaluate(() => scrollTo(0, 1500));
    server.signal("SIGSTOP");
    await page.evaluate(() => void window.onhashchange());
    await page.clock.runFor(4000);
    await shows(page, "#trouble", /^Cannot refresh: the server does not answer. These figures are \d+ s old.$/);
    const { y } = await page.locator("#trouble").boundingBox();
    assert.ok(y >= 0 && y < 100 && (await page.evaluate(() => scrollY)) > 1000);
    server.signal("SIGCONT");
    await page.waitForSelector("#trouble", { state: "hidden" });
  }, PHONE);
});

test("a fault's cause is in the policy's card, and stays while the policy is tried again", async (t) => {
  const server = await serve(t, 'memory = "16MiB"\ntenants.shop = { prefix = "shop:", max = "1MiB", policy = "lru" }');
  await visit(server, async (page) => {
    await open(page, "shop");
    await page.setInputFiles("#file", join(ROOT, "tests/fixtures/misbehaving.wasm"));
    await page.fill("#params", "mode=trap\nmessage=it broke");
    await press(page, "Load");
    await shows(page, "#outcome", /^Loaded/);
    await eventually(async () => {
      await server.send(times(2000, (n) => set(`shop:evil${n}`, 1000)));
      assert.ok((await server.api("tenants/shop")).policy_faults > 0);
    });
    await shows(page, ".card:has(#policy) #fault", /^LRU is standing in.*it broke/s);
    await server.send(["flush_all"]);
    await eventually(async () => {
      await server.send(times(2000, (n) => set(`shop:harmless${n}`, 1000)));
      assert.ok((await server.api("tenants/shop")).policy_healthy);
    });
    await shows(page, ".card:has(#policy) #fault", /running again. Its last fault: .*it broke/s);
  });
});

test("long names are shown whole, numbers sort as numbers, and a reload keeps the view", async (t) => {
  const long = ["east", "west"].map((end) => `recommendations-service-production-europe-${end}`);
  const tenants = ["shard-10", "shard-2", ...long].map((name) => `tenants.${name}.prefix = "${name}:"`);
  const server = await serve(t, tenants.join("\n"));
  await visit(server, async (page) => {
    await shows(page, "#count", "5 of 5 shown");
    const isCut = (cells) => cells.some((cell) => cell.scrollWidth > cell.clientWidth);
    assert.deepEqual([await page.locator("#rows th").evaluateAll(isCut), await overflow(page)], [false, 0]);
    await press(page, "Tenant");
    assert.deepEqual(await names(page), ["default", ...long, "shard-2", "shard-10"]);
    await page.click("#headings button >> nth=0");
    await page.fill("#filter", "shard");
    await page.selectOption("#span", "Last hour");
    await page.reload();
    await shows(page, "#count", "2 of 2 that match");
    assert.deepEqual([await names(page), await page.inputValue("#span")], [["shard-10", "shard-2"], "3600"]);
    await page.goto(`${server.url}?span=7&sort=Memory#tenant/%zz`);
    await shows(page, "#count", "5 of 5 shown");
    await shows(page, "#no-such-tenant", "There is no tenant “%zz”.");
    await open(page, "shard-2");
    assert.ok(await page.isHidden("#no-such-tenant"));
  }, PHONE);
});

test("Enter checks a formula, and an empty one is refused", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await visit(server, async (page) => {
    await open(page, "shop");
    await page.fill("#formula", "hits / size");
    await page.keyboard.press("Enter");
    await shows(page, "#outcome", "formula passed the check.");
    await page.fill("#formula", " ");
    await press(page, "Load");
    await shows(page, "#outcome", "That failed for shop: type a formula first");
    assert.equal((await server.api("tenants/shop")).policy, "lru");
  });
});

test("the memory held says by how much it differs from stats", async (t) => {
  const server = await serve(t, 'memory = "32MiB"');
  await server.send(times(4000, (n) => set(`key:${n}`, 100)));
  const kibibytes = (text) => parseFloat(text.match(/[\d.]+ KiB/));
  await visit(server, (page) => eventually(async () => {
    const inStats = Number((await server.send(["stats"])).match(/STAT bytes (\d+)/)[1]) / 1024;
    const [held, note] = await page.locator("#memory, #memory-note").allTextContents();
    assert.match(note, /KiB is bookkeeping, which “stats” leaves out$/);
    assert.ok(Math.abs(kibibytes(held) - kibibytes(note) - inStats) <= 1, `${held}, ${note}, ${inStats}`);
  }));
});

test("a family is given a tenant, a reservation and protection", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.send([...times(900, (n) => set(`blog:${n}`, 1000)), ...times(300, (n) => set(`shop:cart:${n}`, 100))]);
  const settings = async (name) => {
    const { prefixes, reserved_bytes: reserved, protect, items } = await server.api(`tenants/${name}`);
    return [prefixes, reserved / 2 ** 20, protect, items];
  };
  await visit(server, async (page) => {
    await press(page, "blog:*");
    await page.check("#split");
    await page.fill("#reserved", "1TiB");
    await press(page, "Save");
    await shows(page, "#set-up-error", /reserv/);
    assert.equal(await overflow(page), 0);
    await page.fill("#reserved", "4 MiB");
    await page.keyboard.press("Enter");
    await shows(page, "#families-outcome", "Added tenant blog.");
    await eventually(async () => assert.deepEqual(await settings("blog"), [["blog:"], 4, [], 900]));

    await press(page, "shop:cart:*");
    assert.ok(await page.isHidden("#split"));
    await page.check("#protect");
    await press(page, "Save");
    await shows(page, "#families .protected", "shop:cart:*");
    assert.deepEqual(await settings("shop"), [["shop:"], 8, ["shop:cart:*"], 300]);
    await press(page, "shop:cart:*");
    await page.uncheck("#protect");
    await page.fill("#reserved", "");
    await press(page, "Save");
    await shows(page, "#families-outcome", "Changed tenant shop.");
    assert.deepEqual(await settings("shop"), [["shop:"], 0, [], 300]);
  }, { ...PHONE, expected: /status of 400/ });
});

test("a key is explained, and its tenant is found", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.send([set("shop:<b>", 10), set("search:gone", 10), "delete search:gone"]);
  await visit(server, async (page) => {
    const ask = (key) => page.fill("#key", key).then(() => page.keyboard.press("Enter"));
    await ask("shop:<b>");
    await shows(page, "#whereabouts", "Statecached, in memoryTenantshop");
    await ask("search:gone");
    await shows(page, "#whereabouts", /^Statedeleted \d+ s agoTenantsearchRemembered/);
    await ask("never");
    await shows(page, "#whereabouts", /^Stateunknown/);
    await ask("x".repeat(251));
    await shows(page, "#explain-error", /1 to 250/);
  }, { expected: /status of 400/ });
});
