import assert from "node:assert/strict";
import { test } from "node:test";
import { inFixedTime } from "../../privann/web/requests.js";

/** When a call ends, on a clock that only its work and its timers move. */
async function endOf(t, duration, fails = false) {
  let now = 0;
  const timers = [];
  t.mock.method(performance, "now", () => now);
  t.mock.method(globalThis, "setTimeout", (wake, pause) => timers.push({ wake, due: now + pause }));
  const work = () => {
    now += duration;
    if (fails) throw new Error("too small");
  };
  const end = inFixedTime(200, work).then(
    () => now,
    () => now,
  );
  await new Promise(setImmediate);
  for (const { wake, due } of timers) {
    now = Math.max(now, due);
    wake();
    await new Promise(setImmediate);
  }
  return end;
}

test("work of any length within the delay ends with it, even by a refusal", async (t) => {
  assert.deepEqual(
    [await endOf(t, 0), await endOf(t, 199), await endOf(t, 3, true)],
    [200, 200, 200],
  );
});

test("work that overruns shows only a power of two", async (t) => {
  assert.deepEqual(
    [await endOf(t, 201), await endOf(t, 399), await endOf(t, 700)],
    [400, 400, 800],
  );
});
