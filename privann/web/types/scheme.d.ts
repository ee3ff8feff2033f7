import type { Item } from "./hashing.js";
export type Report = {
    id: string | number;
    scheme: string;
    sketch: string;
};
export type Caps = {
    maxEpsilon: number;
    /**
     * By default 0.0001.
     */
    maxDelta?: number;
    /**
     * For a seed that was not drawn at random.
     */
    maxWorstCaseEpsilon?: number;
    /**
     * The guarantee must cover this many items; by default 1.
     */
    protectedItems?: number;
};
/** @import { Item } from "./hashing.js" */
/** @typedef {{id: string | number, scheme: string, sketch: string}} Report */
/**
 * @typedef {object} Caps What the app accepts for one sketch.
 * @property {number} maxEpsilon
 * @property {number} [maxDelta] By default 0.0001.
 * @property {number} [maxWorstCaseEpsilon] For a seed that was not drawn at random.
 * @property {number} [protectedItems] The guarantee must cover this many items; by default 1.
 */
/** @param {Caps} caps */
export declare function checkedCaps(caps: Caps): {
    maxEpsilon: number;
    maxDelta: number;
    maxWorstCaseEpsilon: number;
    protectedItems: number;
};
/**
 * Reads a scheme, computes its guarantee, and refuses one that is weaker than stated or allowed.
 * @param {string} text @param {Caps} caps
 */
export declare function loadScheme(text: string, caps: Caps): Promise<Scheme>;
/** RRMinHash or RRBloom. Immutable. */
export declare class Scheme {
    #private;
    /** For RRBloom, the bit of an item's key. @internal */
    bitOf: (key: bigint) => number;
    guarantee: Readonly<{
        epsilon: number;
        delta: number;
        advantage: number;
        worstCaseEpsilon: number;
    }>;
    mechanism: "bloom" | "rr";
    fingerprint: string;
    length: number;
    sketchBytes: number;
    buckets: number;
    minSize: number;
    protectedItems: number;
    flipProbability: number;
    /** @param {import("./fields.js").Fields} fields */
    constructor(fields: import("./fields.js").Fields);
    /**
     * Draws new noise, so every call spends the budget again. A Client keeps count.
     * @param {Item} id @param {Iterable<Item>} items @returns {Promise<Report>}
     */
    report(id: Item, items: Iterable<Item>): Promise<Report>;
    /** The symbols without noise, which must stay on the device. @param {Iterable<Item>} items */
    trueSymbols(items: Iterable<Item>): Uint8Array<ArrayBufferLike>;
    /** The symbols of a report's sketch. @param {string} sketch */
    unpack(sketch: string): Uint8Array<ArrayBuffer>;
}
