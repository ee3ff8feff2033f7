export type Item = string | number | bigint;
export type Hasher = (keys: bigint[]) => Uint8Array;
/** @param {Item} value @param {"item" | "id"} role */
export declare function keyOf(value: Item, role: "item" | "id"): bigint;
/** An iterator can be read only once. @param {Iterable<Item>} items */
export declare function listOf(items: Iterable<Item>): Item[];
/** The distinct keys of a set. @param {Iterable<Item>} items */
export declare function keysOf(items: Iterable<Item>): bigint[];
/** @param {bigint} key */
export declare function mix(key: bigint): bigint;
/** @param {bigint} seed @param {number} count */
export declare function seedWords(seed: bigint, count: number): BigUint64Array<ArrayBuffer>;
/** The bit of a key. @param {bigint} seed @param {number} length @returns {(key: bigint) => number} */
export declare function bloomPositions(seed: bigint, length: number): (key: bigint) => number;
/** @param {bigint} seed @param {number} length @returns {Hasher} */
export declare function bloomHasher(seed: bigint, length: number): Hasher;
/** @param {bigint} seed @param {number} length @param {number} buckets @returns {Hasher} */
export declare function minHasher(seed: bigint, length: number, buckets: number): Hasher;
