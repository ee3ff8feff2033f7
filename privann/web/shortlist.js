// Re-ranking on the device. Scores follow Python's order of operations, so that ties are the same.

import { ensure, ensureWhole } from "./errors.js";
import { parseJson, readFields } from "./fields.js";
import { keyOf, mix } from "./hashing.js";
import { Scheme } from "./scheme.js";

/** @typedef {(scheme: Scheme, own: Uint8Array, theirs: Uint8Array) => number} Scorer */

const MAX_SIZE = 10000;

/** Its scheme has passed no cap, so it is not handed out. @param {string} text */
export async function loadShortlist(text) {
  const { rerank } = await readShortlist(text);
  return { rerank };
}

/** @param {string} text */
export async function readShortlist(text) {
  const { format, version, ids, sketches, chances, ...fields } = { ...parseJson(text) };
  const known = format === "privann-shortlist" && version === 1;
  ensure(known, "shortlist", "this is no shortlist of version 1; check it, or upgrade this client");
  const scheme = new Scheme(await readFields(String(fields.scheme)));
  const encoded = chances ?? sketches;
  const bytes = /^[A-Za-z\d+/]*={0,2}$/.test(encoded) && encoded?.length % 4 === 0 && atob(encoded);
  const width = chances ? scheme.length : scheme.sketchBytes;
  const whole =
    Array.isArray(ids) &&
    ids.length <= MAX_SIZE &&
    ids.every((id) => id && typeof id === "string") &&
    new Set(ids).size === ids.length &&
    bytes !== false &&
    bytes.length === ids.length * width &&
    fields.fingerprint === scheme.fingerprint &&
    (!chances || scheme.buckets === 2);
  ensure(whole, "shortlist", "the shortlist is damaged; get it again");
  /** @param {string} id */
  const typed = (id) => (fields.integer_ids && Number.isSafeInteger(Number(id)) ? Number(id) : id);
  const candidates = ids.map((id, i) => {
    const row = bytes.slice(i * width, (i + 1) * width);
    const values = chances
      ? Uint8Array.from(row, (byte) => byte.charCodeAt(0))
      : scheme.unpack(btoa(row));
    return { id: typed(id), tie: mix(keyOf(id, "id")), values };
  });
  const scoreOf = chances ? byChances : bySketch;
  return {
    scheme,
    count: ids.length,
    /** The result must stay on the device. @param {Iterable<import("./hashing.js").Item>} items */
    rerank(items, k = 10) {
      ensureWhole({ k }, 1);
      const own = scheme.trueSymbols(items);
      return candidates
        .map(({ id, tie, values }) => ({ id, tie, score: scoreOf(scheme, own, values) }))
        .sort((a, b) => b.score - a.score || Number(a.tie - b.tie))
        .slice(0, k)
        .map(({ id, score }, i) => ({ query: typed(fields.query), rank: i + 1, id, score }));
    },
  };
}

/** @param {Uint8Array} values @param {(value: number, i: number) => number} [term] */
const sum = (values, term = (value) => value) =>
  values.reduce((total, value, i) => total + term(value, i), 0);

/** @type {Scorer} */
const bySketch = ({ mechanism, length, buckets, flipProbability: flip }, own, theirs) => {
  const distance = sum(own, (symbol, i) => Number(symbol !== theirs[i]));
  const signal = 1 - flip - flip / (buckets - 1);
  if (mechanism === "rr")
    return 1 / signal - (buckets / ((buckets - 1) * signal) / length) * distance;
  const x = sum(own);
  const y = (sum(theirs) - length * flip) / signal;
  const union = (x + y + (distance - length * flip) * (1 / signal)) / 2;
  return jaccard(
    [x, y, union],
    length,
    2 * Math.sqrt(length * ((flip * (1 - flip)) / signal ** 2)),
  );
};

/** @type {Scorer} */
const byChances = ({ mechanism, length }, own, theirs) => {
  if (mechanism === "rr") {
    return (2 * sum(theirs, (p, i) => (own[i] ? p : 255 - p))) / (255 * length) - 1;
  }
  const x = sum(own);
  const y = sum(theirs) / 255;
  const spread = Math.sqrt(sum(theirs, (p, i) => own[i] * p * (255 - p)));
  const both = (sum(theirs, (p, i) => own[i] * p) + 1.5 * spread) / 255;
  return jaccard([x, y, x + y - Math.min(both, x, y)], length, 1);
};

/** From the set bits of two filters and their union. @param {number[]} counts @param {number} length @param {number} floor */
function jaccard(counts, length, floor) {
  const [x, y, union] = counts.map(
    (count) => -length * Math.log(Math.max(1 - count / length, 0.5 / length)),
  );
  const steps = Math.max((x + y - union) / Math.max(union, floor, 1), -1) * 2 ** 32;
  const half = Math.abs(steps % 1) === 0.5; // goes to the even side
  return (half ? 2 * Math.round(steps / 2) : Math.round(steps)) / 2 ** 32;
}
