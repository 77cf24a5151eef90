// Real nodes and the real fog, on free ports and a temporary store.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

export const PATIENCE_MS = 60_000;
export const ROOT = resolve(import.meta.dirname, "../..");
const PROGRAMS = resolve(process.env.KILLRWEATHER_TEST_BIN ?? join(ROOT, "target/debug"));

/** Tries `check` until it stops throwing. @type {<T>(check: () => T | Promise<T>) => Promise<T>} */
export async function eventually(check) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(50);
  }
}

/** @typedef {Awaited<ReturnType<Cluster["startNode"]>>} Node */

export class Cluster {
  #folder = mkdtempSync(join(tmpdir(), "killrweather-dashboard-"));
  #processes = [];

  /** @param {string[]} flags Given to every node. */
  constructor(...flags) {
    this.flags = flags;
  }

  /** Runs in the temporary folder, with our programs on the PATH and none of the caller's settings. */
  #run(program, args, settings = {}) {
    assert.ok(
      existsSync(join(PROGRAMS, "killrweather")),
      `no killrweather in ${PROGRAMS}: run cargo build --workspace, or set KILLRWEATHER_TEST_BIN`,
    );
    const env = { PATH: PROGRAMS + delimiter + process.env.PATH, ...settings };
    const child = spawn(program, args, { cwd: this.#folder, env, stdio: ["ignore", "pipe", "pipe"] });
    const run = {
      log: "",
      exited: once(child, "close").then(([status]) => status),
      signal: (name) => child.kill(name),
      kill: () => (child.kill("SIGKILL"), run.exited),
    };
    for (const output of [child.stdout, child.stderr]) output.on("data", (text) => (run.log += text));
    this.#processes.push(run);
    return run;
  }

  /** One node, in a process of its own. @param {string[]} flags */
  async startNode(...flags) {
    const run = this.#run("killrweather", ["0", "--store", "store", ...this.flags, ...flags]);
    const url = await eventually(() => /online at (http:\S+)\//.exec(run.log)?.[1] ?? assert.fail(run.log));
    await eventually(async () => assert.equal((await fetch(`${url}/readyz`)).status, 200));
    const token = this.flags.includes("--token") && this.flags[this.flags.indexOf("--token") + 1];
    /** @param {string} method @param {string} path @param {unknown} [body] */
    async function call(method, path, body) {
      const headers = token ? { authorization: `Bearer ${token}` } : {};
      const response = await fetch(url + path, { method, headers, body: JSON.stringify(body) });
      const text = await response.text();
      assert.ok(response.ok, text);
      return text.startsWith("{") ? JSON.parse(text) : text;
    }
    const { node: address } = await call("GET", "/v1/cluster");
    return { ...run, url, address, call, record: (rows) => call("POST", "/v1/readings", rows) };
  }

  /** Returns once they have shared the shards evenly. @param {number} count */
  async startNodes(count) {
    const nodes = [];
    while (nodes.length < count) nodes.push(await this.startNode());
    await eventually(async () => {
      const { members, shardCount } = await nodes[0].call("GET", "/v1/cluster");
      const shares = members.map(({ shards }) => shards.length);
      assert.equal(
        shares.reduce((sum, share) => sum + share),
        shardCount,
      );
      assert.ok(shares.length === count && Math.max(...shares) - Math.min(...shares) <= 1);
    });
    return nodes;
  }

  /** @param {string[]} args */
  fog(...args) {
    return this.#run("killrweather-fog", args);
  }

  /** Runs a command as a user would paste it. @param {string} command @param {Record<string, string>} [settings] */
  shell(command, settings) {
    return this.#run("sh", ["-c", `exec ${command}`], settings);
  }

  async close() {
    await Promise.all(this.#processes.map((run) => run.kill()));
    rmSync(this.#folder, { recursive: true });
  }
}
