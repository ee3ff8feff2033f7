import type { Item } from "./hashing.js";
import type { Scheme } from "./scheme.js";
export type History = {
    salt: string;
    /**
     * The secret part of the threshold.
     */
    secret: number;
    /**
     * The items first seen since the last round, even if dropped again.
     */
    count: number;
    /**
     * The calls since the last round.
     */
    calls: number;
    /**
     * The OR of all rounds; empty before the first.
     */
    sketch: string;
    /**
     * The items that are in a round.
     */
    sketched: string[];
    /**
     * The items that were seen, and are in no round.
     */
    counted: string[];
};
export declare class Rounds {
    #private;
    /** The spare word keeps the true loss below ε, whatever was rounded. */
    wordsToGoOn: number;
    /** @param {Scheme} scheme @param {number} timingEpsilon */
    constructor(scheme: Scheme, timingEpsilon: number);
    /** An exact geometric draw: the number of words in a row that say "go on". */
    geometric(): number;
    /** The public part of the threshold. @param {number} setBits @param {number} calls */
    threshold(setBits: number, calls: number): number;
    /** @returns {History} */
    start(): History;
    /**
     * One call, with the set as it is now.
     * @param {History} history @param {Iterable<Item>} items @returns {Promise<History>}
     */
    advance(history: History, items: Iterable<Item>): Promise<History>;
}
