import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { range, schemeWith, setUp, vectors } from "./helpers.js";

// Two sketches of either Bloom filter are alike about once in 10¹² times.
const BLOOM = schemeWith('"num_bits":128,"protected_items":6'); // ε = 4
const OTHER_BLOOM = schemeWith('"num_bits":128,"protected_items":1');
const RR = schemeWith('"min_size":20,'); // ε = 8
const ITEMS = range(30).map((n) => `secret ${n}`);

const unreadable = {
  [Symbol.iterator]: () => assert.fail("the items were read"),
};

test("later calls send the first sketch, and do not read the items", async (t) => {
  const { service, options, client, posts, sketches } = await setUp(t);
  const first = await client().submit(ITEMS);
  assert.deepEqual(JSON.parse(posts()[0].body), first.report);
  assert.equal(posts()[0].headers.authorization, "Bearer t");
  const again = await client({ url: new URL(`${options.url}//`) }).submit(unreadable);
  assert.deepEqual([first.fresh, again.fresh, again.report], [true, false, first.report]);
  assert.deepEqual([posts().length, sketches().length], [2, 1]);
  assert.equal((await client().spent()).epsilon, 4);
  assert.doesNotMatch(JSON.stringify([service.requests, await client().spent()]), /secret/);
});

test("a ledger belongs to an id in any spelling, and can follow a service", async (t) => {
  const { client, options } = await setUp(t);
  const fresh = async (more) => (await client(more).submit(ITEMS)).fresh;
  assert.deepEqual([await fresh({ id: 7 }), await fresh({ id: "7" })], [true, false]);
  assert.deepEqual([await fresh({ id: "é" }), await fresh({ id: "e\u0301" })], [true, false]);
  assert.equal(await fresh({ id: 7, url: `${options.url}/new`, ledger: `${options.url}/` }), false);
});

test("no spelling of the address starts a new ledger", async (t) => {
  const { service, client, options, sketches } = await setUp(t);
  const url = `${options.url}/api`;
  for (const ending of ["", "/", "?from=mail", "/?from=mail", "/#top"]) {
    await client({ url: url + ending }).submit(ITEMS);
    assert.equal(service.requests.at(-1).url, "/api/v1/reports");
    await client({ url: `${options.url}/moved`, ledger: url + ending }).submit(ITEMS);
  }
  assert.equal(sketches().length, 1);
  t.after(() => delete globalThis.location);
  for (const page of ["one", "two"]) {
    globalThis.location = { href: `${options.url}/${page}/` };
    assert.equal((await client({ url, ledger: "trial" }).submit(ITEMS)).fresh, page === "one");
  }
  assert.throws(() => client({ url: "localhost:8000" }), { code: "argument", message: /http/ });
});

test("the sketch is stored before it is sent, and retries repeat it", async (t) => {
  const { service, folder, client, posts, sketches } = await setUp(t);
  const answers = [["drop"], [503, '{"detail": "the disk is full"}'], [429, ""], [201, "{}"]];
  const filesAtPost = [];
  service.answer = ({ method }) => {
    if (method !== "POST") return;
    filesAtPost.push(readdirSync(folder).filter((name) => name.endsWith("-0")).length);
    return answers.shift();
  };
  const refusal = { code: "service", status: 503, message: /the disk is full/ };
  await assert.rejects(client({ retries: 1 }).submit(ITEMS), refusal);
  await client().submit(ITEMS);
  assert.deepEqual([posts().length, sketches().length, filesAtPost], [4, 1, [1, 1, 1, 1]]);
});

test("a refusal, a long wait and a redirect are not retried or followed", async (t) => {
  const { service, client } = await setUp(t);
  for (const answer of [
    [401, "{}"],
    [429, "", { "Retry-After": "3600" }],
  ]) {
    service.answer = () => answer;
    await assert.rejects(client().erase(), { code: "service", status: answer[0] });
  }
  service.answer = () => [307, "", { Location: "/elsewhere" }];
  await assert.rejects(client({ retries: 0 }).erase(), { code: "network" });
  assert.equal(service.requests.length, 3);
});

test("clients that race agree on one sketch", async (t) => {
  const { service, client, sketches } = await setUp(t);
  service.answer = ({ method }) => {
    service.stored ||= method === "POST";
  };
  const done = await Promise.all(range(8).map((n) => client().submit(ITEMS.slice(n))));
  assert.deepEqual([sketches().length, done.filter(({ fresh }) => fresh).length], [1, 1]);
});

test("processes that race agree too, in Node's default folder", async (t) => {
  const { folder, options, posts, sketches } = await setUp(t);
  const module = new URL("../../privann/web/privann.js", import.meta.url);
  const given = JSON.stringify({ ...options, storage: undefined, delay: 200 });
  const code = `import { Client } from "${module}"; await new Client(${given}).submit([1, 2]);`;
  const env = { ...process.env, XDG_STATE_HOME: folder };
  const run = () =>
    promisify(execFile)(process.execPath, ["--input-type=module", "-e", code], { env });
  await Promise.all(range(3).map(run));
  assert.deepEqual([posts().length, sketches().length], [3, 1]);
  const kept = readdirSync(join(folder, "privann"));
  assert.deepEqual(kept.map((name) => name.slice(32)).sort(), ["-0", "-scheme"]);
  assert.equal(statSync(join(folder, "privann", kept[0])).mode & 0o077, 0);
});

test("nothing is sent when storage fails, forgets or is damaged", async (t) => {
  const { folder, client, posts } = await setUp(t);
  const fail = () => Promise.reject(new Error("quota"));
  const kept = new Map();
  const full = {
    get: async (key) => kept.get(key),
    add: async (key, text) => (text.includes("sketch") ? fail() : kept.set(key, text)),
  };
  const forgetful = { get: async () => null, add: async () => {} };
  writeFileSync(join(folder, "file"), "");
  for (const storage of [full, forgetful, { get: fail, add: fail }, join(folder, "file")]) {
    await assert.rejects(client({ storage }).submit(ITEMS), { code: "storage" });
  }
  assert.equal(posts().length, 0);

  await client().submit(ITEMS);
  const entry = readdirSync(folder).find((name) => name.endsWith("-0"));
  for (const damage of ["", "{", "null", '{"scheme": "a", "sketch": "b", "epsilon": -4}']) {
    writeFileSync(join(folder, entry), damage);
    await assert.rejects(client().submit(ITEMS), /damaged/);
    await assert.rejects(client().resketch(ITEMS), /damaged/);
  }
  assert.equal(posts().length, 1);
});

test("missing storage and bad options are refused at once", async (t) => {
  const { client } = await setUp(t);
  assert.throws(() => client({ storage: { getItem() {}, setItem() {} } }), /localStorage/);
  const slips = { url: "here", token: "", id: "", maxEpsilon: undefined, delay: 0, budget: 8 };
  for (const [name, value] of Object.entries({ ...slips, totalEpsilon: NaN, totalDelta: -1 })) {
    assert.throws(() => client({ [name]: value }), { code: "argument", message: RegExp(name) });
  }
  t.mock.method(process, "getBuiltinModule", () => undefined);
  assert.throws(() => client({ storage: undefined }), { code: "storage" });
});

test("a service cannot get new noise by changing its scheme", async (t) => {
  const { service, client, sketches } = await setUp(t);
  const first = await client().submit(ITEMS);
  service.scheme = OTHER_BLOOM;
  await assert.rejects(client().submit(unreadable), { code: "scheme-changed" });
  assert.equal(sketches().length, 1);
  assert.notEqual((await client().resketch(ITEMS)).report.scheme, first.report.scheme);
  service.scheme = BLOOM;
  assert.deepEqual((await client().submit(unreadable)).report, first.report);
});

test("nor can it probe the set's size by lowering min_size", async (t) => {
  const { service, client, posts } = await setUp(t, schemeWith('"min_size":50,'));
  await assert.rejects(client().submit(ITEMS), { code: "small-set" });
  assert.equal((await client().spent()).epsilon, 0);
  service.scheme = RR;
  await assert.rejects(client().submit(unreadable), { code: "scheme-changed" });
  assert.equal(posts().length, 0);
});

test("a set that resketch refused pins the scheme too", async (t) => {
  const { service, client } = await setUp(t, schemeWith('"min_size":50,'));
  await assert.rejects(client().resketch(ITEMS), { code: "small-set" });
  service.scheme = RR;
  await assert.rejects(client().submit(unreadable), { code: "scheme-changed" });
});

test("a call that ends before it reads the set pins nothing", async (t) => {
  const { service, client } = await setUp(t, OTHER_BLOOM);
  service.answer = ({ headers }) =>
    headers.authorization === "Bearer old" ? [401, ""] : undefined;
  await assert.rejects(client({ token: "old" }).submit(unreadable), { status: 401 });
  await assert.rejects(client().submit(unreadable, { replaces: true }), { code: "argument" });
  service.scheme = BLOOM;
  assert.ok((await client().submit(ITEMS)).fresh);
});

test("the advice on a changed scheme leads to a new sketch", async (t) => {
  const { service, client } = await setUp(t);
  await client({ maxEpsilon: 4 }).submit(ITEMS);
  service.scheme = OTHER_BLOOM;
  await assert.rejects(client({ maxEpsilon: 4 }).submit(ITEMS), /resketch.*totalEpsilon/);
  await assert.rejects(client({ maxEpsilon: 4 }).resketch(ITEMS), /totalEpsilon = 4.*raise/);
  assert.ok((await client({ maxEpsilon: 4, totalEpsilon: 8 }).resketch(ITEMS)).fresh);
});

test("a scheme above the cap gets nothing, and is not pinned", async (t) => {
  const { service, client } = await setUp(t, RR);
  await assert.rejects(client({ maxEpsilon: 4 }).submit(unreadable), { code: "cap" });
  service.scheme = BLOOM;
  assert.ok((await client({ maxEpsilon: 4 }).submit(ITEMS)).fresh);
});

test("erasing does not renew the noise, and waits for a retry under way", async (t) => {
  const { service, client, sketches } = await setUp(t);
  const answers = [[503, ""]];
  service.answer = ({ method }) => (method === "POST" ? answers.shift() : undefined);
  const one = client({ id: "a&b" });
  await Promise.all([one.submit(ITEMS), one.erase()]);
  const { method, url } = service.requests.at(-1);
  assert.deepEqual([method, url], ["DELETE", "/v1/reports?id=a%26b"]);
  await client({ id: "a&b" }).submit(unreadable);
  assert.equal(sketches().length, 1);
});

test("a new sketch replaces the old, within the total budget", async (t) => {
  const { client, posts, sketches } = await setUp(t);
  await client().submit(ITEMS);
  await assert.rejects(client({ maxEpsilon: 4 }).resketch(unreadable), { code: "budget" });
  const { report } = await client().resketch(ITEMS);
  await assert.rejects(client({ totalEpsilon: 11.9 }).resketch(unreadable), { code: "budget" });
  assert.deepEqual((await client().submit(unreadable)).report, report);
  assert.deepEqual(
    posts().map(({ url }) => url.endsWith("?replace=true")),
    [false, true, true],
  );
  await Promise.allSettled(range(6).map(() => client({ totalEpsilon: 12 }).resketch(ITEMS)));
  assert.deepEqual([sketches().length, (await client().spent()).epsilon], [3, 12]);
});

test("δ has a total too", async (t) => {
  const { client } = await setUp(t, RR);
  await client().submit(ITEMS);
  await assert.rejects(client({ totalEpsilon: 16 }).resketch(ITEMS), { code: "budget" });
  assert.ok((await client({ totalEpsilon: 16, totalDelta: 2e-4 }).resketch(ITEMS)).fresh);
});

test("a second device draws no noise unless it is told to replace", async (t) => {
  const { service, client, posts } = await setUp(t);
  service.stored = true;
  await assert.rejects(client().submit(unreadable), { code: "conflict" });
  await client().submit(ITEMS, { replace: true });
  assert.deepEqual(
    posts().map(({ url }) => url),
    ["/v1/reports?replace=true"],
  );
});

test("requests are the same for every set, but for the sketch", async (t) => {
  const { service, client, folder } = await setUp(t);
  const logs = [];
  for (const items of [[], ITEMS, range(5000)]) {
    await client({ storage: join(folder, String(items.length)) }).submit(items);
    const requests = service.requests.splice(0);
    logs.push(
      requests.map(({ method, url, headers, body }) => [method, url, headers, body.length]),
    );
  }
  assert.deepEqual(logs.slice(1), [logs[0], logs[0]]);
});

test("neither the report nor the ledger shows before the delay is over", async (t) => {
  const { service, client, folder } = await setUp(t);
  const before = Date.now();
  await client({ delay: 300 }).submit([]);
  const [asked, posted] = service.requests.slice(-2);
  assert.ok(posted.at - asked.at > 290);
  const entry = readdirSync(folder).find((name) => name.endsWith("-0"));
  assert.ok(statSync(join(folder, entry)).mtimeMs - before > 280);
});

test("a long shortlist lengthens the wait, so it cannot use the wait up", async (t) => {
  const { service, client } = await setUp(t);
  const ids = range(8192).map(String); // times 128 + 64, that is three times 2¹⁹
  const { fingerprint } = JSON.parse(BLOOM);
  const sketches = btoa("\0".repeat(16 * ids.length));
  const shortlist = { ...vectors.shortlists[0].shortlist, scheme: BLOOM, fingerprint };
  service.answer = () => [200, JSON.stringify({ ...shortlist, ids, sketches, chances: null })];
  const timer = t.mock.method(globalThis, "setTimeout");
  await client({ delay: 7 }).neighbors({ items: ITEMS });
  const pauses = timer.mock.calls.map((call) => call.arguments[1]);
  assert.ok(pauses.includes(4 * 7) && !pauses.includes(7));
});

test("ids beyond 2⁵³ are not rounded, and the token may be renewed", async (t) => {
  const { service, client } = await setUp(t);
  const rows =
    '[{"id": 9007199254740993, "score": 0.12345678901234567}, {"id": "\\"9007199254740993"}]';
  service.answer = () => [200, rows];
  assert.deepEqual(await client({ token: async () => "new" }).neighbors({ k: 2 }), [
    { id: "9007199254740993", score: 0.12345678901234566 },
    { id: '"9007199254740993' },
  ]);
  const { url, headers } = service.requests[0];
  assert.deepEqual([url, headers.authorization], ["/v1/neighbors?id=ann&k=2", "Bearer new"]);
});

test("re-ranking asks the same for every set, even one that it then refuses", async (t) => {
  const { service, client } = await setUp(t);
  const { shortlist, items, ids } = vectors.shortlists[0];
  service.answer = () => [200, JSON.stringify(shortlist)];
  const found = await client().neighbors({ k: 3, items });
  assert.deepEqual(
    found.map(({ id }) => String(id)),
    ids.slice(0, 3),
  );
  await client().neighbors({ k: 3, items: [] });
  await client().neighbors({ k: 3, items: range(5000) });
  await assert.rejects(client().neighbors({ k: 3, items: [0.5] }), { code: "item" });
  assert.deepEqual(
    service.requests.map(({ url }) => url),
    Array(4).fill("/v1/shortlist?id=ann&size=100"),
  );
  await assert.rejects(client().neighbors({ items, rank: "posterior" }), { code: "argument" });
});
