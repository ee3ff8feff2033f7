import assert from "node:assert/strict";
import { test } from "node:test";
import { loadShortlist } from "../../privann/web/privann.js";
import { range, vectors } from "./helpers.js";

test("shortlists are re-ranked as in Python, ties included", async () => {
  for (const { shortlist, items, ids, scores } of vectors.shortlists) {
    const { rerank } = await loadShortlist(JSON.stringify(shortlist));
    const found = rerank(items, 100);
    assert.deepEqual(
      found.map(({ id }) => String(id)),
      ids,
    );
    assert.deepEqual(
      found.map(({ score }) => score + 0),
      scores,
    );
    assert.ok(new Set(scores).size < scores.length);
    assert.deepEqual(rerank(items, 2), found.slice(0, 2));
    assert.deepEqual(found.map(({ rank }) => rank).slice(0, 2), [1, 2]);
  }
});

test("ids are numbers where the service's are, unless they would be rounded", async () => {
  for (const { shortlist, items } of vectors.shortlists) {
    for (const { id } of (await loadShortlist(JSON.stringify(shortlist))).rerank(items, 100)) {
      const number = shortlist.integer_ids && id !== "9007199254740993";
      assert.equal(typeof id, number ? "number" : "string");
    }
  }
});

test("a shortlist may be empty, but a MinHash query may not", async () => {
  const { shortlist } = vectors.shortlists.find((one) => one.shortlist.scheme.includes('"rr"'));
  const { rerank } = await loadShortlist(JSON.stringify({ ...shortlist, ids: [], sketches: "" }));
  assert.deepEqual(rerank([1]), []);
  assert.throws(() => rerank([]), { code: "small-set" });
  assert.throws(() => rerank([1], 0), { code: "argument" });
});

test("a shortlist gives no way to sketch by its scheme, which has passed no cap", async () => {
  const loaded = await loadShortlist(JSON.stringify(vectors.shortlists[0].shortlist));
  assert.deepEqual(Object.keys(loaded), ["rerank", "recommend"]);
});

test("a damaged shortlist is refused", async () => {
  const { shortlist } = vectors.shortlists[0];
  const { ids, sketches } = shortlist;
  const row = atob(sketches).slice(0, atob(sketches).length / ids.length);
  const faults = [
    { format: "privann-scheme" },
    { version: 2 },
    { fingerprint: "0" },
    { ids: ids.slice(1) },
    { ids: ids.with(1, ids[0]) },
    { ids: null },
    { ids: ids.with(0, "") },
    { ids: ids.with(0, null) },
    { ids: range(10002).map(String), sketches: btoa(row.repeat(10002)), chances: null },
    { sketches: sketches.slice(4) },
    { sketches: `!${sketches.slice(1)}` },
    { sketches: null },
    { sketches: ["A", "A", "A", "A"] },
    { chances: sketches },
  ];
  const texts = faults.map((fault) => JSON.stringify({ ...shortlist, ...fault }));
  for (const text of [...texts, "", "null", "[]"]) {
    await assert.rejects(loadShortlist(text), { code: "shortlist" });
  }
});
