import assert from "node:assert/strict";
import { test } from "node:test";
import { Meter } from "../killrweather/dashboard/cluster/activity.js";

test("the ingest rate holds steady when one member takes over from another", () => {
  const meter = new Meter();
  for (let second = 0; second < 12; second++) {
    const survivor = { incarnation: 1, active: 1, stored: 100 * (second + Math.max(0, second - 5)) };
    const lost = { incarnation: 2, active: 1, stored: 5000 + 100 * second };
    meter.add(second <= 5 ? [survivor, lost] : [survivor], second * 1000);
  }
  assert.deepEqual(
    meter.history.map(({ rate }) => rate && Math.round(rate)),
    [null, ...Array(11).fill(200)],
  );
});
