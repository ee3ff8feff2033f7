import type { Item } from "./hashing.js";
export type Weights = Iterable<[Item, number]> | Record<string, number>;
/** Items with a public measure of their popularity. Make it once: it keeps their hashes. */
export declare class Catalogue {
    #private;
    size: number;
    /** @param {Weights} weights A Map, pairs or an object, from item to popularity. */
    constructor(weights: Weights);
}
