import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { shake256 } from "../../privann/web/digests.js";
import { keyOf, mix } from "../../privann/web/hashing.js";
import { addUp, RandomizedResponse } from "../../privann/web/noise.js";
import { loadScheme, PrivannError } from "../../privann/web/privann.js";
import { ANY, hex, range, vectors } from "./helpers.js";

const RR = vectors.guarantees[0].scheme; // ε = 8, δ = 0.0001, min_size = 20, K = 20
const BLOOM = vectors.sketches[2].scheme; // ε = 2

test("SHAKE-256 equals Node's, for every input length that it takes", () => {
  for (const length of range(136)) {
    const input = Uint8Array.from(range(length), (i) => 255 - 7 * i);
    const words = 1 + (length % 40);
    const expected = createHash("shake256", { outputLength: 8 * words }).update(input);
    assert.deepEqual(Buffer.from(shake256(input, words).buffer), expected.digest());
  }
});

test("items have their keys", () => {
  for (const { item, key, mix: mixed } of vectors.keys) {
    assert.deepEqual([hex(keyOf(item, "item")), hex(mix(keyOf(item, "item")))], [key, mixed]);
  }
  assert.equal(keyOf(2n ** 64n, "item"), keyOf("18446744073709551616", "item"));
  assert.equal(keyOf(-(2n ** 63n), "item"), 2n ** 63n);
  assert.equal(keyOf(-0, "item"), 0n);
});

test("flip thresholds are exact, also where doubles are off by one", () => {
  let traps = 0;
  for (const { position_epsilon: epsilon, buckets, words_per_other } of vectors.thresholds) {
    assert.equal(new RandomizedResponse(epsilon, buckets).wordsPerOther, words_per_other);
    traps += Math.ceil(2 ** 32 / (Math.exp(epsilon) + buckets - 1)) < words_per_other;
  }
  assert.ok(traps >= 4);
});

test("items and random words give their bytes", async (t) => {
  for (const { scheme: text, items, symbols, words, sketch } of vectors.sketches) {
    const scheme = await loadScheme(text, ANY);
    assert.deepEqual([...scheme.trueSymbols(items)], symbols);
    t.mock.method(crypto, "getRandomValues", (target) => target.set(words));
    const expected = { id: "ann", scheme: JSON.parse(text).fingerprint, sketch };
    assert.deepEqual(await scheme.report("ann", items), expected);
    t.mock.method(crypto, "getRandomValues", (target) => target.fill(2 ** 32 - 1));
    assert.deepEqual([...scheme.unpack((await scheme.report("ann", items)).sketch)], symbols);
  }
});

test("guarantees are Python's", async () => {
  for (const { scheme, delta, advantage, worst_case_epsilon } of vectors.guarantees) {
    const { guarantee } = await loadScheme(scheme, ANY);
    assert.ok(Math.abs(guarantee.delta - delta) <= 1e-4 * delta + 1e-12, scheme);
    assert.ok(Math.abs(guarantee.advantage - advantage) <= 1e-4 * advantage + 1e-12, scheme);
    assert.equal(guarantee.worstCaseEpsilon, worst_case_epsilon);
  }
});

for (const { why, names, scheme } of vectors.refused_schemes) {
  test(`a scheme is refused: ${why}`, () =>
    assert.rejects(loadScheme(scheme, ANY), { code: "scheme", message: RegExp(names) }));
}

test("what is no scheme is refused", async () => {
  const long = BLOOM + " ".repeat(65536);
  for (const text of ["", "null", "[]", "<html>", '"\\"'.repeat(9999), BLOOM.slice(1), long]) {
    await assert.rejects(loadScheme(text, ANY), { code: "scheme", message: /not a privann/ });
  }
  await assert.rejects(loadScheme(JSON.parse(BLOOM), ANY), /as text/);
  assert.ok(await loadScheme(`\ufeff${BLOOM}\r\n`, ANY));
});

test("the cap on ε is required, and no cap is lost to a slip", async () => {
  for (const caps of [undefined, {}, ...[0, NaN, Infinity, "8"].map((x) => ({ maxEpsilon: x }))]) {
    await assert.rejects(loadScheme(RR, caps), /maxEpsilon is required/);
  }
  for (const slip of [{ maxdelta: 0 }, { maxDelta: NaN }, { maxDelta: 1 }, { protectedItems: 0 }]) {
    await assert.rejects(loadScheme(RR, { maxEpsilon: 8, ...slip }), { code: "argument" });
  }
});

test("each cap refuses by name", async () => {
  assert.ok(await loadScheme(RR, { maxEpsilon: 8 }));
  assert.ok(await loadScheme(BLOOM, { maxEpsilon: 2, maxDelta: 0, maxWorstCaseEpsilon: 2 }));
  const caps = { maxEpsilon: 7.99, maxDelta: 9e-5, maxWorstCaseEpsilon: 40, protectedItems: 2 };
  for (const [name, cap] of Object.entries(caps)) {
    const loading = loadScheme(RR, { maxEpsilon: 8, [name]: cap });
    await assert.rejects(loading, { code: "cap", message: RegExp(name) });
  }
});

test("min_size counts distinct items in canonical form", async () => {
  const scheme = await loadScheme(RR, ANY);
  const nineteen = [...range(18), ...range(18).map(String), 3n, "Björk", "Bjo\u0308rk"];
  await assert.rejects(scheme.report("ann", nineteen), { code: "small-set" });
  assert.ok(await scheme.report("ann", new Set([...nineteen, "03"])));
});

test("bad items and ids are refused, and never quoted", async () => {
  const scheme = await loadScheme(BLOOM, ANY);
  const bad = [...vectors.refused_items, 2 ** 53, NaN, { secret: 1 }, "secret\ud800"];
  const sets = [...bad, "secret".repeat(11000)].map((item) => ["secret", item]);
  for (const items of [...sets, "secret", undefined, { secret: 1 }, new Map([["secret", 1]])]) {
    await assert.rejects(scheme.report("ann", items), (error) => {
      assert.ok(error instanceof PrivannError);
      assert.doesNotMatch(error.stack, /secret/);
      return error.code === "item";
    });
  }
  for (const id of ["", undefined, 2 ** 53, "é".repeat(513)]) {
    await assert.rejects(scheme.report(id, []), { code: "argument", message: /^an id / });
  }
  assert.equal((await scheme.report(2n ** 60n, ["é".repeat(32768)])).id, "1152921504606846976");
});

test("a scheme cannot be changed", async () => {
  const scheme = await loadScheme(RR, ANY);
  assert.throws(() => Object.assign(scheme, { minSize: 0 }), TypeError);
  assert.throws(() => Object.assign(scheme.guarantee, { epsilon: 0 }), TypeError);
});

test("a total is rounded up, and only if it must be", () => {
  assert.equal(addUp(4, 4), 8);
  assert.ok(addUp(1, 1e-20) > 1);
  assert.ok(addUp(1e-20, 1) > 1);
});
