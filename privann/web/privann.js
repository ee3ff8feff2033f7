// privann on the user's device: a set goes in, and only a noisy sketch of it goes out.

import { Catalogue } from "./catalogue.js";
import { ensure, ensureNoOthers, ensureWhole, PrivannError } from "./errors.js";
import { parseJson } from "./fields.js";
import { Growth } from "./growth.js";
import { keyOf, listOf } from "./hashing.js";
import { Ledger } from "./ledger.js";
import { addUp } from "./noise.js";
import { addressOf, inFixedTime, send } from "./requests.js";
import { checkedCaps, loadScheme } from "./scheme.js";
import { loadShortlist, readShortlist } from "./shortlist.js";

export { Catalogue, loadScheme, loadShortlist, PrivannError };

/** @import { Weights } from "./catalogue.js" */
/** @import { Item } from "./hashing.js" */
/** @import { Entry, Storage } from "./ledger.js" */
/** @import { Caps, Scheme } from "./scheme.js" */

/**
 * @typedef {object} Options
 * @property {string | URL} url The service's address.
 * @property {string | (() => string | Promise<string>)} token
 * @property {Item} id
 * @property {number} [timingEpsilon] For `update`; by default 0.3. maxEpsilon includes it.
 * @property {number} [totalEpsilon] For all sketches together; by default maxEpsilon.
 * @property {number} [totalDelta] By default maxDelta.
 * @property {Storage | string} [storage] By default IndexedDB, or a folder in Node.
 * @property {string} [ledger] The ledger's name; by default the url.
 * @property {number} [delay] The milliseconds that hide work on the set.
 * @property {number} [retries] By default 6, which outlasts a restart of 15 seconds.
 * @property {boolean} [textIds] Whether neighbours' ids are always text.
 */

/**
 * @typedef {object} Search
 * @property {number} [k]
 * @property {Iterable<Item>} [items] The user's set, by which the device re-ranks a shortlist.
 * @property {number} [size] Of that shortlist.
 * @property {"estimate" | "posterior"} [rank]
 * @property {Iterable<Item>} [exclude] Up to 1,000 ids to leave out. The service sees them.
 * @property {number} [minScore]
 * @property {number} [maxEValue] 1 leaves out those whom noise alone explains.
 */

/** One user's side of a service. Its calls run in turn. */
export class Client {
  #options;
  #caps;
  #ledger;
  #growth;
  /** @type {Promise<unknown>} */
  #last = Promise.resolve();
  /** @type {{text: string, scheme: Scheme} | undefined} */
  #loaded;

  /** @param {Options & Caps} options */
  constructor(options) {
    const {
      url,
      token,
      id,
      totalEpsilon,
      totalDelta,
      storage,
      ledger,
      delay = 200,
      retries = 6,
      timingEpsilon = 0.3,
      textIds = false,
      ...caps
    } = { ...options };
    this.#caps = checkedCaps(caps);
    ensureWhole({ delay }, 1);
    ensureWhole({ retries }, 0);
    ensure(token, "argument", "token is required; get one from your app's back end");
    const base = url && addressOf(url, globalThis.location?.href);
    ensure(base, "argument", "url must be the service's address, with http or https");
    const name = ledger === undefined ? base : (addressOf(ledger) ?? ledger);
    this.#ledger = new Ledger(`${name} ${keyOf(id, "id")}`, storage);
    this.#growth = new Growth(this.#ledger);
    const timed = typeof timingEpsilon === "number" && timingEpsilon > 0 && timingEpsilon < 20;
    ensure(timed, "argument", "timingEpsilon must be a number above 0 and below 20");
    const total = {
      epsilon: totalEpsilon ?? caps.maxEpsilon,
      delta: totalDelta ?? this.#caps.maxDelta,
    };
    ensure(
      total.epsilon > 0 && total.delta >= 0,
      "argument",
      "totalEpsilon or totalDelta is no budget",
    );
    this.#options = { base, token, id: String(id), total, delay, retries, timingEpsilon, textIds };
  }

  /** The service's scheme, checked against the caps. */
  async scheme() {
    const text = await send(new URL("v1/scheme", this.#options.base), {}, this.#options.retries);
    if (this.#loaded?.text !== text)
      this.#loaded = { text, scheme: await loadScheme(text, this.#caps) };
    return this.#loaded.scheme;
  }

  /** The sketches that this device has drawn, and their total ε and δ. It sends nothing. */
  async spent() {
    const sketches = await this.#ledger.entries();
    const epsilon = sketches.map((entry) => entry.epsilon).reduce(addUp, 0);
    const delta = sketches.map((entry) => entry.delta).reduce(addUp, 0);
    return { epsilon, delta, sketches };
  }

  /**
   * Lets the user's sketch follow their set for life, on one budget. Call it at each start or by
   * the clock, and never because the set has changed.
   * @param {Iterable<Item>} items The whole set as it is now.
   * @param {{join?: boolean}} [options] Whether to go on after an erasure, beside another device,
   *   or under a new scheme. Ask the user first.
   */
  update(items, { join = false, ...rest } = {}) {
    return this.#inTurn(async () => {
      ensureNoOthers(rest);
      const { id, timingEpsilon } = this.#options;
      const scheme = await this.scheme();
      const { fingerprint, mechanism, guarantee } = scheme;
      ensure(mechanism === "bloom", "scheme", "update needs an RRBloom scheme; use submit");
      const epsilon = guarantee.epsilon + timingEpsilon;
      const cap = Math.min(this.#caps.maxEpsilon, this.#caps.maxWorstCaseEpsilon);
      const overCap = `the scheme and timingEpsilon add up to ε = ${epsilon}, but the cap is ${cap}`;
      ensure(epsilon <= cap, "cap", `${overCap}; raise maxEpsilon, or ask for a stricter scheme`);
      const entries = await this.#ledger.entries();
      const known = !entries.length || entries.some((entry) => entry.scheme === fingerprint);
      const remedy = "pass join, with a totalEpsilon that covers both";
      ensure(
        known || join,
        "scheme-changed",
        `the service changed its scheme; to accept, ${remedy}`,
      );
      return this.#growth.update(scheme, timingEpsilon, items, join, {
        isStored: () => this.stored(),
        reserve: () => this.#reserve({ scheme: fingerprint, epsilon, delta: 0, timingEpsilon }),
        hidden: (work) => inFixedTime(this.#delay(scheme), work),
        post: (sketch, query) =>
          this.#call("POST", "reports", query, { id, scheme: fingerprint, sketch }),
      });
    });
  }

  /**
   * Sends the user's sketch. Only the first call draws one: later calls do not even read `items`.
   * @param {Iterable<Item>} items
   * @param {{replace?: boolean}} [options] Whether it may replace another device's sketch.
   */
  submit(items, { replace = false, ...rest } = {}) {
    return this.#inTurn(async () => {
      ensureNoOthers(rest);
      const scheme = await this.scheme();
      let fresh = false;
      if (!(await this.#ledger.entries()).length) {
        const elsewhere = !replace && (await this.stored());
        const drawn = (await this.#ledger.entries()).length; // by another tab, meanwhile
        const conflict =
          "the service has a sketch that this device lacks; keep it, or pass replace";
        ensure(drawn || !elsewhere, "conflict", conflict);
        // Pinned before the set is read, or a service could find its size by varying min_size.
        if (!drawn && (await this.#ledger.pin(scheme.fingerprint)) === scheme.fingerprint)
          fresh = await this.#draw(scheme, items, 0, replace);
      }
      return { report: await this.#post(scheme, replace), fresh };
    });
  }

  /**
   * Spends the budget again on a new sketch, which replaces the old. To retry, call `submit`.
   * @param {Iterable<Item>} items
   */
  resketch(items) {
    return this.#inTurn(async () => {
      const scheme = await this.scheme();
      await this.#ledger.pin(scheme.fingerprint);
      const fresh = await this.#draw(scheme, items, (await this.#ledger.entries()).length, true);
      return { report: await this.#post(scheme, true), fresh };
    });
  }

  /**
   * The user's nearest neighbours, best first. With `items`, the device re-ranks a shortlist.
   * @param {Search} [options]
   * @returns {Promise<{rank: number, id: string | number, score: number}[]>}
   */
  neighbors(options = {}) {
    return this.#inTurn(async () => {
      const { k = 10, items, size, rank, exclude, minScore, maxEValue, ...rest } = options;
      ensureNoOthers(rest);
      ensure(items === undefined || !rank, "argument", "pass either rank or items");
      ensureWhole({ k }, 1);
      ensureWhole({ size: size ?? k }, k);
      const limits = [minScore, maxEValue].every((limit) => Number.isFinite(limit ?? 0));
      ensure(limits, "argument", "minScore and maxEValue must be finite numbers");
      if (items !== undefined) {
        const { scheme, count, rerank } = await this.#shortlist(size ?? Math.max(100, k), exclude);
        const filters = { minScore, maxEValue };
        return inFixedTime(this.#delay(scheme, count), () => rerank(items, k, filters));
      }
      const { id, textIds } = this.#options;
      const filters = { exclude: idsOf(exclude), min_score: minScore, max_e_value: maxEValue };
      const query = { id, k, rank, ...filters, text_ids: textIds };
      const found = parseJson(await this.#call("GET", "neighbors", query));
      ensure(Array.isArray(found), "service", "the answer is no list of neighbours; check the url");
      return found;
    });
  }

  /**
   * Items that the user's neighbours hold and the user does not, best first. It runs on the device.
   * @param {{items: Iterable<Item>, catalogue: Catalogue | Weights, k?: number, size?: number,
   *   exclude?: Iterable<Item>}} options `size` and `exclude` are about the shortlist of users.
   */
  recommend(options) {
    return this.#inTurn(async () => {
      const { items, catalogue, k = 10, size = 200, exclude, ...rest } = { ...options };
      ensureNoOthers(rest);
      ensureWhole({ k, size }, 1);
      const { scheme, count, recommender } = await this.#shortlist(size, exclude);
      const { best, size: choices } = recommender(catalogue);
      const delay = this.#delay(scheme, count) + (this.#options.delay * choices) / 2 ** 15;
      return inFixedTime(delay, () => best(items, k));
    });
  }

  /** Whether the service says that it holds a report of this user. */
  async stored() {
    try {
      return (
        parseJson(await this.#call("GET", "reports", { id: this.#options.id }))?.stored === true
      );
    } catch (error) {
      if (error instanceof PrivannError && (error.status === 404 || error.status === 405))
        return false;
      throw error;
    }
  }

  /** Erases the user at the service. The ledger stays, so to come back spends nothing more. */
  erase() {
    return this.#inTurn(async () => {
      await this.#growth.leave().catch(() => {}); // a failing storage must not stop an erasure
      await this.#call("DELETE", "reports", { id: this.#options.id });
    });
  }

  /** @param {number} size @param {Iterable<Item>} [exclude] */
  async #shortlist(size, exclude) {
    const { id, textIds } = this.#options;
    const text = await this.#call("GET", "shortlist", { id, size, exclude: idsOf(exclude) });
    return readShortlist(text, textIds);
  }

  /** Enters a growing sketch in the ledger, unless it is there. @param {Entry} entry */
  async #reserve(entry) {
    for (;;) {
      const spent = await this.spent();
      const earlier = spent.sketches.find((e) => e.scheme === entry.scheme && e.timingEpsilon);
      if (earlier) {
        const message = `this device began with timingEpsilon = ${earlier.timingEpsilon}; keep it`;
        return ensure(earlier.timingEpsilon === entry.timingEpsilon, "argument", message);
      }
      this.#ensureAffordable(spent, entry);
      await this.#ledger.add(spent.sketches.length, entry);
    }
  }

  /** @param {{epsilon: number, delta: number}} spent @param {{epsilon: number, delta: number}} cost */
  #ensureAffordable(spent, { epsilon, delta }) {
    const { total } = this.#options;
    ensure(
      addUp(spent.epsilon, epsilon) <= total.epsilon && addUp(spent.delta, delta) <= total.delta,
      "budget",
      `this device has spent ε = ${spent.epsilon} and δ = ${spent.delta}, and a new sketch would ` +
        `pass totalEpsilon = ${total.epsilon} or totalDelta = ${total.delta}; do without, or raise them`,
    );
  }

  /** @param {Scheme} scheme @param {Iterable<Item>} items @param {number} place @param {boolean} replace */
  async #draw(scheme, items, place, replace) {
    const { id } = this.#options;
    const { epsilon, delta } = scheme.guarantee;
    const spent = await this.spent();
    if (spent.sketches.length > place) return false;
    this.#ensureAffordable(spent, scheme.guarantee);
    const { sketch } = await inFixedTime(this.#delay(scheme), () => scheme.report(id, items));
    return this.#ledger.add(place, { scheme: scheme.fingerprint, sketch, epsilon, delta, replace });
  }

  /** Only what was read back from the ledger is ever sent. @param {Scheme} scheme @param {boolean} replace */
  async #post({ fingerprint }, replace) {
    const entry = (await this.#ledger.entries()).findLast((one) => one.scheme === fingerprint);
    ensure(
      entry,
      "scheme-changed",
      "the service changed its scheme; to accept that, call resketch, with a totalEpsilon and " +
        "totalDelta that cover all sketches",
    );
    ensure(entry.sketch, "conflict", "this device's sketch grows, so call update to send it");
    const report = { id: this.#options.id, scheme: fingerprint, sketch: entry.sketch };
    await this.#call("POST", "reports", { replace: replace || entry.replace }, report);
    return report;
  }

  /**
   * The wait outgrows all work that the service chooses. Else it could fill the wait to the brim,
   * and see whether the set makes it overflow.
   * @param {Scheme} scheme
   */
  #delay({ mechanism, length }, candidates = 0) {
    const hashing = mechanism === "rr" ? length / 2048 : 0;
    return this.#options.delay * (1 + hashing + (candidates * (length + 64)) / 2 ** 19);
  }

  /** @param {string} method @param {string} route @param {object} query @param {object} [body] */
  async #call(method, route, query, body) {
    const { base, token, retries } = this.#options;
    const url = new URL(`v1/${route}`, base);
    for (const [name, value] of Object.entries(query)) {
      if (value === undefined || value === null || value === false) continue;
      for (const one of [value].flat()) url.searchParams.append(name, String(one));
    }
    const headers = {
      Authorization: `Bearer ${typeof token === "function" ? await token() : token}`,
      ...(body && { "Content-Type": "application/json" }),
    };
    return send(url, { method, headers, body: JSON.stringify(body) }, retries);
  }

  /** So a retry that is under way cannot undo an erasure. @template T @param {() => Promise<T>} work */
  #inTurn(work) {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }
}

/** @param {Iterable<Item>} [ids] */
function idsOf(ids = []) {
  ensure(typeof ids === "object", "argument", "exclude must be a collection of ids");
  const list = listOf(ids);
  for (const id of list) keyOf(id, "id");
  ensure(
    list.length <= 1000,
    "argument",
    "exclude takes at most 1,000 ids; drop the rest yourself",
  );
  return list;
}
