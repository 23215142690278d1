// The dashboard's figures and views, against the real binary.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { TWO_TENANTS, names, open, overflow, press, refreshed, set, shows, times, visit } from "./page.js";
import { ROOT, TENURE, eventually, serve } from "./server.js";

/** The estimate for twice the memory takes two minutes or more to settle. */
const PLANNING_MILLIS = 400_000;

function assertSize(text, bytes) {
  const [number, unit] = text.split(" ");
  const shown = Number(number) * 1024 ** ["B", "KiB", "MiB"].indexOf(unit);
  assert.ok(Math.abs(shown - bytes) <= bytes * 0.05, `${text} is shown for ${bytes} bytes`);
}

test("the figures are those of the API", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.send([...times(3000, (n) => set(`shop:${n}`, 1000)), ...times(500, (n) => set(`search:${n}`, 200))]);
  const read = () => server.send([...times(4000, (n) => `get shop:${n}`), ...times(1000, (n) => `get search:${n}`)]);
  await visit(server, async (page) => {
    await eventually(async () => {
      await read();
      const { server: whole, tenants } = await server.api("status");
      assertSize(await page.textContent("#memory"), whole.bytes);
      assert.deepEqual(await names(page), ["shop", "search", "default"]);
      for (const [name, hitRatio] of [["shop", "75.0%"], ["search", "50.0%"]]) {
        const tenant = tenants.find((tenant) => tenant.name === name);
        const [, held, target, , , , lifetime, policy] = await page.locator(`tr:has([title=${name}]) td`).allTextContents();
        assertSize(held, tenant.bytes);
        assertSize(target, tenant.target_bytes);
        assert.deepEqual([lifetime, policy.split(" · ")[0]], [hitRatio, tenant.policy]);
      }
      assert.match(await page.textContent("#memory-note"), /^of 32 MiB · 3,500 items/);
      assert.match(await page.textContent("#hits-note"), /reads\/s · 70.0% since start$/);
      assert.deepEqual(await page.locator("#memory-legend li").allTextContents(), ["search", "shop"]);
      assert.ok(await page.locator('#memory-chart polyline[stroke="#E69F00" i]').count(), "shop has no line");
      const { shared_lru: shared, even_split: even, planned } = whole.estimated_miss_ratios;
      const notes = (await page.locator("#undivided-note, #saving-note").allTextContents()).join();
      // The estimates move a little between the page's reading and this one.
      [shared, planned, even, planned].forEach((ratio, index) => {
        assert.ok(Math.abs(notes.match(/[\d.]+/g)[index] - ratio * 100) <= 1, `${notes}: figure ${index} is not ${ratio}`);
      });
    });
    await open(page, "shop");
    await shows(page, "#items", "3,000");
    await shows(page, "#own-memory-note", /: there is memory to spare · reserved 8 MiB/);
    await page.waitForSelector("#curve circle");
  });
});

test("a policy is checked, tried, loaded from a file and rolled back", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.send(times(500, (n) => set(`shop:${n}`, 100)));
  const shop = () => server.api("tenants/shop");
  await visit(server, async (page) => {
    await open(page, "shop");
    await shows(page, "#policy dd >> nth=0", "lru");
    assert.ok(await page.isDisabled("#roll-back"));
    const listed = execFileSync(TENURE, ["policy", "list"], { encoding: "utf8" }).match(/^\S+/gm).slice(1);
    const offered = await page.locator("#source option:not([value])").allTextContents();
    assert.deepEqual(offered.map((name) => name.trim()).sort(), listed.sort());

    await page.setInputFiles("#file", join(ROOT, "policies/built/lfu.wasm"));
    await press(page, "Check");
    await shows(page, "#outcome", "lfu passed the check.");
    await press(page, "Try on live traffic");
    await shows(page, "#trial", /CandidatelfuAgainstlru/);
    await press(page, "Stop trial");
    await shows(page, "#trial", /Ended/);
    assert.equal((await shop()).policy, "lru");

    await press(page, "Load");
    await shows(page, "#policy dd >> nth=0", "lfu");
    assert.equal((await shop()).policy, "lfu");
    await press(page, "Roll back");
    await shows(page, "#policy-outcome", "Rolled back to lru.");
    const { policy, items } = await shop();
    assert.deepEqual([policy, items], ["lru", 500]);
  });
});

test("mistakes, a removed tenant and a lost server are coped with", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await visit(server, async (page) => {
    await open(page, "shop");
    await page.setInputFiles("#file", { name: "notes.wasm", mimeType: "text/plain", buffer: Buffer.from("notes") });
    await press(page, "Load");
    await shows(page, "#outcome", /^That failed for shop: .*WebAssembly/);
    await page.selectOption("#source", "slru");
    await page.fill("#params", "protected_percent");
    await press(page, "Load");
    await shows(page, "#outcome", /as key=value$/);
    await page.fill("#params", " protected_percent = 50\n");
    await press(page, "Load");
    await shows(page, "#policy", /slru.*protected_percent=50/);
    await server.api("tenants/shop", "DELETE");
    await shows(page, "#count", "2 of 2 shown");
    await server.stop();
    await shows(page, "#trouble", /^Cannot refresh/);
  }, { expected: /^Failed to load resource/ });
});

test("markup in names, keys and a policy's message stays text", async (t) => {
  const [name, key, message] = ["<b>a&amp;b</b>?#%", "m:<i>evil</i>", "<u>it broke</u>"];
  const server = await serve(t, `memory = "16MiB"\ntenants."${name}" = { prefix = "m:", max = "1MiB", policy = "lru" }`);
  await visit(server, async (page) => {
    await open(page, name);
    await shows(page, "#name", name);
    await page.setInputFiles("#file", join(ROOT, "tests/fixtures/misbehaving.wasm"));
    await page.fill("#params", `mode=trap\nmessage=${message}`);
    await press(page, "Load");
    await shows(page, "#outcome", /^Loaded/);
    await eventually(async () => {
      await server.send([...times(2000, (n) => set(`m:evil${n}`, 1000)), ...times(2000, () => `get ${key}`)]);
      assert.ok((await page.textContent("#fault")).includes(message));
      assert.equal(await page.locator("#hot-keys dt").first().textContent({ timeout: 1000 }), key);
    });
    await page.getByRole("link", { name: "← All tenants" }).click();
    await shows(page, "#unhealthy", `LRU is standing in for the policy of ${name}.`);
    await shows(page, "#memory-legend", name);
    assert.equal(await page.locator("b, i, u").count(), 0);
  });
});

test("each token sees what it may", async (t) => {
  const config = `${TWO_TENANTS}\nadmin.token = "operator"\ntenants.own = { prefix = "own:", token = "schlüssel" }`;
  const server = await serve(t, config, "operator");
  const signIn = (page, token) => page.fill("#token", token).then(() => page.keyboard.press("Enter"));
  await visit(server, async (page) => {
    await signIn(page, "schlüssel");
    await shows(page, "#name", "own");
    assert.doesNotMatch(await page.textContent("body"), /shop/);
    assert.ok(await page.isHidden("#back"));
    await page.selectOption("#source", "s3fifo");
    await press(page, "Load");
    await shows(page, "#outcome", "Loaded s3fifo.");
    await page.reload();
    await shows(page, "#policy dd >> nth=0", "s3fifo");
    await press(page, "Sign out");
    await signIn(page, "operator");
    await shows(page, "#count", "4 of 4 shown");
  });
  await visit(server, async (page) => {
    await signIn(page, "mistyped");
    await shows(page, "#sign-in-error", "The server does not accept that token.");
    assert.equal(await page.evaluate(() => sessionStorage.length), 0);
  }, { expected: /401/ });
});

test("500 idle tenants are usable by keyboard on a narrow, dark screen", async (t) => {
  const tenants = times(500, (n) => `tenants.t${n} = { prefix = "t${n}:", reserved = ${4096 + n} }`);
  const server = await serve(t, ['policy = "lru"', ...tenants].join("\n"));
  const focused = (page) => page.evaluate(() => document.activeElement.id || document.activeElement.textContent);
  await visit(server, async (page) => {
    await shows(page, "#count", "25 of 501 shown");
    await shows(page, "#hits-note", "No traffic");
    assert.doesNotMatch(await page.textContent("main"), /NaN|undefined|null|Infinity/);
    assert.equal(await overflow(page), 0);
    await page.getByRole("button", { name: "Reserved" }).press("Enter");
    assert.deepEqual((await names(page)).slice(0, 2), ["t499", "t498"]);
    await page.locator("#more").press("Enter");
    await shows(page, "#count", "100 of 501 shown");
    await page.locator("#filter").pressSequentially("T12");
    await shows(page, "#count", "11 of 11 that match");

    await page.getByRole("link", { name: "t125" }).focus();
    await server.api("tenants/t125", "PATCH", { reserved: "1MiB" });
    await eventually(async () => assert.equal((await names(page))[0], "t125"));
    assert.equal(await focused(page), "t125");
    await page.keyboard.press("Enter");
    await shows(page, "#name", "t125");
    await page.locator("#params").pressSequentially("half=typed");
    await refreshed(page);
    assert.deepEqual([await focused(page), await page.inputValue("#params")], ["params", "half=typed"]);
    assert.doesNotMatch(await page.textContent("main"), /NaN|undefined|null|Infinity/);
    assert.equal(await overflow(page), 0);
    await page.goBack();
    await eventually(async () => assert.equal(await focused(page), "t125"));
  }, { viewport: { width: 380, height: 800 }, colorScheme: "dark" });
});

test("key families are listed as text, with the command that splits one off", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await server.send([...times(900, (n) => set(`<img>:${n}`, 1000)), ...times(300, (n) => set(`shop:cart:${n}`, 100))]);
  await visit(server, async (page) => {
    await shows(page, "#families tr:first-child td:first-child", "<img>:*");
    await shows(page, "#families tr:first-child td:nth-child(4)", "900");
    await shows(page, "#family-commands code:first-child", "tenure tenant add img --prefix '<img>:'");
    await open(page, "shop");
    await shows(page, "#families tr:first-child td:first-child", "shop:cart:*");
    assert.equal(await page.locator("#families tr").count(), 1);
  });
});

test("a formula can be typed in, is refused with its mistake, and can be tried and loaded", async (t) => {
  const server = await serve(t, TWO_TENANTS);
  await visit(server, async (page) => {
    await open(page, "shop");
    await page.fill("#formula", "cost * hit");
    await press(page, "Load");
    await shows(page, "#outcome", /character 8.*did you mean `hits`/);
    await page.fill("#formula", "cost * hits");
    await press(page, "Try on live traffic");
    await shows(page, "#outcome", "Started a trial of formula (rank=cost * hits).");
    await press(page, "Load");
    await shows(page, "#policy", /rank=cost \* hits/);
  }, { expected: /status of 400/ });
});

test("one tenant's first page says what is in the cache, what memory would buy, and how LRU compares", async (t) => {
  const server = await serve(t, 'memory = "8MiB"');
  const limited = await serve(t, 'memory = "32MiB"\ntenants.default.max = "8MiB"');
  // A loop that needs half as much again as there is: LRU misses it all, and twice the memory would hold it.
  const lap = times(11_000, (n) => `get page:${n}\r\n${set(`page:${n}`, 1000).replace("set", "add")}`);
  const loop = () => Promise.all([server.send(lap), limited.send(lap)]);
  await visit(server, async (page) => {
    await shows(page, "#advice", /^Not known yet/);
    await eventually(async () => {
      await loop();
      const { locality } = await server.api("tenants/default");
      const [half, now, twice] = await Promise.all([0, 1, 2].map((row) => page.locator(`#sizes tr >> nth=${row}`).locator("td").allTextContents()));
      assert.deepEqual([half[0], now[0], twice[0]], ["4 MiB (half)", "8 MiB (now)", "16 MiB (twice)"]);
      assert.ok(Math.abs(parseFloat(now[1]) - locality.miss_ratio_at_target * 100) < 3, now[1]);
      assert.match(twice[3], /^\d+% fewer misses$/);
      assert.match(await page.textContent("#advice"), /^Twice the memory would turn/);
      assert.match(await page.textContent("#undivided"), /^\d+% fewer misses$/);
      assert.match(await page.textContent("#double-note"), /^Likely \d+ to 100%, going by the last/);
    }, PLANNING_MILLIS);
    await shows(page, "#alone #families tr:first-child td:first-child", "page:*");
    await shows(page, "#alone-policy", "adaptive");
    await page.waitForSelector("#alone-curve circle");
    assert.ok(await page.isHidden("#saving"));
    await page.setViewportSize({ width: 380, height: 800 });
    await refreshed(page);
    assert.equal(await overflow(page), 0);

    await page.click("#alone-link");
    await shows(page, "#name", "default");
    await shows(page, "#families tr:first-child td:first-child", "page:*");
    await server.api("tenants/shop", "POST", { prefix: "shop:" });
    await page.goBack();
    await shows(page, "#count", "2 of 2 shown");
    assert.deepEqual([await page.isHidden("#alone"), await page.isVisible("#saving")], [true, true]);
  });
  await visit(limited, (page) => eventually(async () => {
    await limited.send(lap);
    assert.match(await page.textContent("#advice"), /^Its max holds it back/);
  }, PLANNING_MILLIS));
});

test("latency is shown, and the charts go back as far as is chosen", async (t) => {
  const server = await serve(t, 'memory = "8MiB"');
  await visit(server, async (page) => {
    await shows(page, "#latency-note", "No traffic");
    assert.equal(await page.locator("#latency-chart svg, #waits-chart svg").count(), 0);
    await server.send(times(30, (n) => set(`large${n}`, 1_000_000)));
    await shows(page, "#latency", /^[\d.]+ [µm]s$/);
    const { write_waits: waits } = (await server.api("status")).server.latency;
    await shows(page, "#waits-note", `${waits.count} in the last minute`);
    await shows(page, "#waits-chart", /[µm]s/);
    await shows(page, "#latency-chart", /\d s ago/);
    await page.selectOption("#span", "Last hour");
    await shows(page, "#memory-chart", /10 min ago/);
    await page.selectOption("#span", "Last day");
    await shows(page, "#hits-chart", /4 h ago/);
  });
});

test("compression is offered with its command, and then shows what it saves", async (t) => {
  const server = await serve(t, 'memory = "8MiB"');
  const fill = () => server.send(times(10_000, (n) => set(`page:${n}`, 1000)));
  await visit(server, async (page) => {
    assert.ok(!(await page.isVisible("#compression-card")));
    await fill();
    await shows(page, "#compression", /Off. About [\d.]+× as many items would fit/);
    await shows(page, "#compression-commands", "tenure tenant set default --compress");
    await server.api("tenants/default", "PATCH", { compress: true });
    await fill();
    await shows(page, "#compression", /On. [\d.]+× less room · [\d.]+ [KM]iB saved/);
    assert.equal(await page.textContent("#compression-commands"), "");
  });
});

test("flash shows what it holds, the hits of each tier, and its wear", async (t) => {
  const server = await serve(t, 'memory = "8MiB"\nflash = { files = "flash:64MiB", write_budget = "9TiB" }');
  await visit(server, async (page) => {
    await shows(page, "#flash", /the budget is 9 TiB/);
    await eventually(async () => {
      await server.send(times(15_000, (n) => set(`page:${n}`, 1000)));
      await server.send(times(15_000, (n) => `mg page:${n}`));
      assert.ok((await server.api("status")).server.latency.flash_reads);
    });
    await shows(page, "#flash", /MiB · of 63 MiB · [\d,]+ items/);
    await shows(page, "#flash", /[\d.]+% from memory · [1-9][\d.]+% from flash/);
    await shows(page, "#flash", /median [\d.]+ [µm]s/);
  });
});
