import { Catalogue } from "./catalogue.js";
import { PrivannError } from "./errors.js";
import { loadScheme } from "./scheme.js";
import { loadShortlist } from "./shortlist.js";
export { Catalogue, loadScheme, loadShortlist, PrivannError };
import type { Weights } from "./catalogue.js";
import type { Item } from "./hashing.js";
import type { Entry, Storage } from "./ledger.js";
import type { Caps, Scheme } from "./scheme.js";
export type Options = {
    /**
     * The service's address.
     */
    url: string | URL;
    token: string | (() => string | Promise<string>);
    id: Item;
    /**
     * For `update`; by default 0.3. maxEpsilon includes it.
     */
    timingEpsilon?: number;
    /**
     * For all sketches together; by default maxEpsilon.
     */
    totalEpsilon?: number;
    /**
     * By default maxDelta.
     */
    totalDelta?: number;
    /**
     * By default IndexedDB, or a folder in Node.
     */
    storage?: Storage | string;
    /**
     * The ledger's name; by default the url.
     */
    ledger?: string;
    /**
     * The milliseconds that hide work on the set.
     */
    delay?: number;
    /**
     * By default 6, which outlasts a restart of 15 seconds.
     */
    retries?: number;
    /**
     * Whether neighbours' ids are always text.
     */
    textIds?: boolean;
};
export type Search = {
    k?: number;
    /**
     * The user's set, by which the device re-ranks a shortlist.
     */
    items?: Iterable<Item>;
    /**
     * Of that shortlist.
     */
    size?: number;
    rank?: "estimate" | "posterior";
    /**
     * Up to 1,000 ids to leave out. The service sees them.
     */
    exclude?: Iterable<Item>;
    minScore?: number;
    /**
     * 1 leaves out those whom noise alone explains.
     */
    maxEValue?: number;
};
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
export declare class Client {
    #private;
    /** @param {Options & Caps} options */
    constructor(options: Options & Caps);
    /** The service's scheme, checked against the caps. */
    scheme(): Promise<Scheme>;
    /** The sketches that this device has drawn, and their total ε and δ. It sends nothing. */
    spent(): Promise<{
        epsilon: number;
        delta: number;
        sketches: Entry[];
    }>;
    /**
     * Lets the user's sketch follow their set for life, on one budget. Call it at each start or by
     * the clock, and never because the set has changed.
     * @param {Iterable<Item>} items The whole set as it is now.
     * @param {{join?: boolean}} [options] Whether to go on after an erasure, beside another device,
     *   or under a new scheme. Ask the user first.
     */
    update(items: Iterable<Item>, { join, ...rest }?: {
        join?: boolean;
    }): Promise<import("./growth.js").Updated>;
    /**
     * Sends the user's sketch. Only the first call draws one: later calls do not even read `items`.
     * @param {Iterable<Item>} items
     * @param {{replace?: boolean}} [options] Whether it may replace another device's sketch.
     */
    submit(items: Iterable<Item>, { replace, ...rest }?: {
        replace?: boolean;
    }): Promise<{
        report: {
            id: string;
            scheme: string;
            sketch: string;
        };
        fresh: boolean;
    }>;
    /**
     * Spends the budget again on a new sketch, which replaces the old. To retry, call `submit`.
     * @param {Iterable<Item>} items
     */
    resketch(items: Iterable<Item>): Promise<{
        report: {
            id: string;
            scheme: string;
            sketch: string;
        };
        fresh: boolean;
    }>;
    /**
     * The user's nearest neighbours, best first. With `items`, the device re-ranks a shortlist.
     * @param {Search} [options]
     * @returns {Promise<{rank: number, id: string | number, score: number}[]>}
     */
    neighbors(options?: Search): Promise<{
        rank: number;
        id: string | number;
        score: number;
    }[]>;
    /**
     * Items that the user's neighbours hold and the user does not, best first. It runs on the device.
     * @param {{items: Iterable<Item>, catalogue: Catalogue | Weights, k?: number, size?: number,
     *   exclude?: Iterable<Item>}} options `size` and `exclude` are about the shortlist of users.
     */
    recommend(options: {
        items: Iterable<Item>;
        catalogue: Catalogue | Weights;
        k?: number;
        size?: number;
        exclude?: Iterable<Item>;
    }): Promise<{
        rank: number;
        item: Item;
        score: number;
    }[]>;
    /** Whether the service says that it holds a report of this user. */
    stored(): Promise<boolean>;
    /** Erases the user at the service. The ledger stays, so to come back spends nothing more. */
    erase(): Promise<void>;
}
