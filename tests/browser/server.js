// Starts a real server on loopback, and talks to it as a client and as an operator.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
// npm runs a script in this folder, but a relative path is meant from where npm was called.
export const TENURE = resolve(process.env.INIT_CWD ?? ".", process.env.TENURE ?? join(ROOT, "target/release/tenure"));

const MAKE_CERTIFICATE = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -out certificate.pem -keyout key.pem";

/** Repeats `check` until it no longer throws. */
export async function eventually(check, millis = 60_000) {
  const deadline = Date.now() + millis;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(100);
    }
  }
}

/** The server stops when `test` ends. */
export async function serve(test, config, token) {
  const folder = mkdtempSync(join(tmpdir(), "tenure-browser-"));
  writeFileSync(join(folder, "tenure.toml"), config);
  const isTls = config.includes("admin.tls = true");
  if (isTls) execFileSync("openssl", MAKE_CERTIFICATE.split(" "), { cwd: folder, stdio: "ignore" });
  const flags = ["--config", join(folder, "tenure.toml"), "-p", "0", "--admin", "127.0.0.1:0", "--log-format", "json"];
  const child = spawn(TENURE, ["serve", ...flags], { stdio: ["ignore", "ignore", "pipe"] });
  const [exited, log] = [once(child, "close"), []];
  const stop = () => (child.kill(), child.kill("SIGCONT"), exited);
  test.after(() => stop().finally(() => rmSync(folder, { recursive: true })));
  const events = await new Promise((ready, failed) => {
    exited.then(() => failed(new Error(`the server stopped: ${log.join("\n")}`)), failed);
    createInterface(child.stderr).on("line", (line) => {
      if (line.includes('"message":"ready"')) ready([...log, line].map((event) => JSON.parse(event)));
      log.push(line);
    });
  });
  const port = Number(events.find((event) => event.message === "listening").address.split(":")[1]);
  const url = `${isTls ? "https" : "http"}://${events.at(-1).admin}/`;
  return {
    url,
    stop,
    signal: (name) => child.kill(name),
    async api(path, method = "GET", body = undefined) {
      const headers = token ? { Authorization: `Bearer ${token}` } : {};
      const response = await fetch(`${url}v1/${path}`, { method, headers, body: JSON.stringify(body) });
      const answer = await response.text();
      assert.ok(response.ok, answer);
      return answer && JSON.parse(answer);
    },
    /** Returns once every command has been answered. */
    send(commands) {
      const socket = connect(port, "127.0.0.1");
      socket.write([...commands, "quit", ""].join("\r\n"));
      return text(socket);
    },
  };
}
