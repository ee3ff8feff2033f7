import type { Item } from "./hashing.js";
import type { Ledger } from "./ledger.js";
import type { Scheme } from "./scheme.js";
export type Standing = {
    /**
     * Only while joining may it add the user.
     */
    is: "joining" | "member" | "absent";
    /**
     * Whether a first sketch has gone out, though no answer came.
     */
    tried?: boolean;
    /**
     * The last sketch that the service acknowledged.
     */
    sent?: string;
};
export type Steps = {
    /**
     * Whether the service holds a sketch of the user.
     */
    isStored: () => Promise<boolean>;
    /**
     * Counts the lifetime budget against the total, once.
     */
    reserve: () => Promise<void>;
    /**
     * Runs work on the set in fixed time.
     */
    hidden: <T>(work: () => Promise<T>) => Promise<T>;
    post: (sketch: string, query: object) => Promise<unknown>;
};
export type Updated = {
    state: "waiting" | "current" | "absent";
    /**
     * If current, what the service has of this device, in base64.
     */
    sketch?: string;
};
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
export declare class Growth {
    #private;
    /** @param {Ledger} ledger */
    constructor(ledger: Ledger);
    /** From now on nothing is sent, until the user joins again. */
    leave(): Promise<Standing>;
    /**
     * @param {Scheme} scheme @param {number} timingEpsilon @param {Iterable<Item>} items
     * @param {boolean} join @param {Steps} steps @returns {Promise<Updated>}
     */
    update(scheme: Scheme, timingEpsilon: number, items: Iterable<Item>, join: boolean, { isStored, reserve, hidden, post }: Steps): Promise<Updated>;
}
