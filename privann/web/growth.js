// One call of `update`: whether this device may send, whether a round is due, and the sending.

import { PrivannError } from "./errors.js";
import { listOf } from "./hashing.js";
import { Rounds } from "./rounds.js";

/** @import { Item } from "./hashing.js" */
/** @import { Ledger } from "./ledger.js" */
/** @import { History } from "./rounds.js" */
/** @import { Scheme } from "./scheme.js" */

/**
 * @typedef {object} Standing What this device knows of its user at the service.
 * @property {"joining" | "member" | "absent"} is Only while joining may it add the user.
 * @property {boolean} [tried] Whether a first sketch has gone out, though no answer came.
 * @property {string} [sent] The last sketch that the service acknowledged.
 */

/**
 * @typedef {object} Steps What the client does for a call.
 * @property {() => Promise<boolean>} isStored Whether the service holds a sketch of the user.
 * @property {() => Promise<void>} reserve Counts the lifetime budget against the total, once.
 * @property {<T>(work: () => Promise<T>) => Promise<T>} hidden Runs work on the set in fixed time.
 * @property {(sketch: string, query: object) => Promise<unknown>} post
 */

/**
 * @typedef {object} Updated
 * @property {"waiting" | "current" | "absent"} state
 * @property {string} [sketch] If current, what the service has of this device, in base64.
 */

export class Growth {
  #ledger;
  #standing;

  /** @param {Ledger} ledger */
  constructor(ledger) {
    this.#ledger = ledger;
    /** @type {import("./ledger.js").Register<Standing>} */
    this.#standing = ledger.register("standing");
  }

  /** From now on nothing is sent, until the user joins again. */
  leave() {
    return this.#standing.set({ is: "absent" });
  }

  /**
   * @param {Scheme} scheme @param {number} timingEpsilon @param {Iterable<Item>} items
   * @param {boolean} join @param {Steps} steps @returns {Promise<Updated>}
   */
  async update(scheme, timingEpsilon, items, join, { isStored, reserve, hidden, post }) {
    const rounds = new Rounds(scheme, timingEpsilon);
    const standing = await this.#standingNow(isStored, join);
    if (standing.is === "absent") return { state: "absent" };
    await reserve();
    const sketch = await hidden(() => this.#advance(scheme, rounds, items));
    if (!sketch && !standing.sent) return { state: "waiting" };
    if (!sketch || sketch === standing.sent) return { state: "current", sketch: standing.sent };
    const isMember = standing.is === "member";
    const trying = await this.#unlessAbsent((now) => (isMember ? now : { ...now, tried: true }));
    if (trying.is === "absent") return { state: "absent" };
    try {
      // A member's round cannot undo an erasure, and a first one cannot join another device's.
      await post(sketch, { merge: isMember || join, if_stored: isMember });
    } catch (error) {
      if (!(error instanceof PrivannError && error.status === (isMember ? 404 : 409))) throw error;
      await this.leave();
      return { state: "absent" };
    }
    await this.#unlessAbsent(() => ({ is: "member", sent: sketch }));
    return { state: "current", sketch };
  }

  /** Another tab may have erased the user meanwhile. @param {(now: Standing) => Standing} next */
  #unlessAbsent(next) {
    return this.#standing.change(async (now = { is: "absent" }) =>
      now.is === "absent" ? now : next(now),
    );
  }

  /**
   * Another tab may send the first sketch while this one asks. So an erasure is judged by what was
   * known before the question, and another device's sketch by what is known after it.
   * @param {() => Promise<boolean>} isStored @param {boolean} join
   */
  async #standingNow(isStored, join) {
    const submitted = (await this.#ledger.entries()).findLast((entry) => entry.sketch);
    /** @type {Standing} */
    const atFirst = { is: submitted ? "member" : "joining", sent: submitted?.sketch };
    const before = (await this.#standing.get()) ?? atFirst;
    const stored = await isStored();
    return this.#standing.change(async (after = atFirst) => {
      const erased = after.is === "absent" || (before.is === "member" && !stored);
      const anothers = stored && after.is === "joining" && !after.tried;
      if (!erased && !anothers) return stored && after.is === "joining" ? { is: "member" } : after;
      if (join) return { is: stored ? "member" : "joining" };
      return after.is === "absent" ? after : { is: "absent" };
    });
  }

  /**
   * The user's sketch after this call, as it is on the device's disk.
   * @param {Scheme} scheme @param {Rounds} rounds @param {Iterable<Item>} items
   */
  async #advance(scheme, rounds, items) {
    /** @type {import("./ledger.js").Register<History>} */
    const register = this.#ledger.register(`history-${scheme.fingerprint}`);
    const set = listOf(items);
    const history = await register.change((old) => rounds.advance(old ?? rounds.start(), set));
    return history.sketch;
  }
}
