// privann on the user's device: a set goes in, and only one noisy sketch of it goes out.

import { ensure, ensureNoOthers, ensureWhole, PrivannError } from "./errors.js";
import { parseJson } from "./fields.js";
import { keyOf } from "./hashing.js";
import { Ledger } from "./ledger.js";
import { addUp } from "./noise.js";
import { addressOf, inFixedTime, send } from "./requests.js";
import { checkedCaps, loadScheme } from "./scheme.js";
import { loadShortlist, readShortlist } from "./shortlist.js";

export { loadScheme, loadShortlist, PrivannError };

/** @import { Item } from "./hashing.js" */
/** @import { Storage } from "./ledger.js" */
/** @import { Caps, Scheme } from "./scheme.js" */

/**
 * @typedef {object} Options
 * @property {string | URL} url The service's address.
 * @property {string | (() => string | Promise<string>)} token
 * @property {Item} id
 * @property {number} [totalEpsilon] For all sketches together; by default maxEpsilon.
 * @property {number} [totalDelta] By default maxDelta.
 * @property {Storage | string} [storage] By default IndexedDB, or a folder in Node.
 * @property {string} [ledger] The ledger's name; by default the url.
 * @property {number} [delay] The milliseconds that hide work on the set.
 * @property {number} [retries]
 */

/** One user's side of a service. Its calls run in turn. */
export class Client {
  #options;
  #caps;
  #ledger;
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
      retries = 3,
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
    const total = {
      epsilon: totalEpsilon ?? caps.maxEpsilon,
      delta: totalDelta ?? this.#caps.maxDelta,
    };
    ensure(
      total.epsilon > 0 && total.delta >= 0,
      "argument",
      "totalEpsilon or totalDelta is no budget",
    );
    this.#options = { base, token, id: String(id), total, delay, retries };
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
   * @param {{k?: number, items?: Iterable<Item>, size?: number, rank?: "estimate" | "posterior"}} [options]
   * @returns {Promise<{rank: number, id: string | number, score: number}[]>}
   */
  neighbors({ k = 10, items, size = Math.max(100, k), rank, ...rest } = {}) {
    return this.#inTurn(async () => {
      ensureNoOthers(rest);
      ensure(items === undefined || !rank, "argument", "pass either rank or items");
      ensureWhole({ k }, 1);
      ensureWhole({ size }, k);
      const { id } = this.#options;
      if (items !== undefined) {
        const { scheme, count, rerank } = await readShortlist(
          await this.#call("GET", "shortlist", { id, size }),
        );
        return inFixedTime(this.#delay(scheme, count), () => rerank(items, k));
      }
      const found = parseJson(await this.#call("GET", "neighbors", { id, k, rank }));
      ensure(Array.isArray(found), "service", "the answer is no list of neighbours; check the url");
      return found;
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

  /** Erases the user at the service. The ledger stays, so `submit` would send the same sketch. */
  erase() {
    return this.#inTurn(async () => {
      await this.#call("DELETE", "reports", { id: this.#options.id });
    });
  }

  /** @param {Scheme} scheme @param {Iterable<Item>} items @param {number} place @param {boolean} replace */
  async #draw(scheme, items, place, replace) {
    const { id, total } = this.#options;
    const { epsilon, delta } = scheme.guarantee;
    const spent = await this.spent();
    if (spent.sketches.length > place) return false;
    ensure(
      addUp(spent.epsilon, epsilon) <= total.epsilon && addUp(spent.delta, delta) <= total.delta,
      "budget",
      `this device has spent ε = ${spent.epsilon} and δ = ${spent.delta}, and a new sketch would ` +
        `pass totalEpsilon = ${total.epsilon} or totalDelta = ${total.delta}; do without, or raise them`,
    );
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
      if (value) url.searchParams.set(name, String(value));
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
