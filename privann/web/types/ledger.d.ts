export type Storage = {
    get: (key: string) => Promise<string | null | undefined>;
    /**
     * In one step, and durably,
     * stores the text unless the key has one.
     */
    add: (key: string, text: string) => Promise<unknown>;
    /**
     * In one step. Without it,
     * every call of `update` leaves a copy of the user's salted keys behind.
     */
    overwrite?: (key: string, text: string) => Promise<unknown>;
};
export type Entry = {
    scheme: string;
    epsilon: number;
    delta: number;
    sketch?: string;
    replace?: boolean;
    /**
     * Only for one that grows.
     */
    timingEpsilon?: number;
};
export declare class Ledger {
    #private;
    /** @param {string} name @param {Storage | string} [storage] */
    constructor(name: string, storage?: Storage | string);
    /** @returns {Promise<Entry[]>} */
    entries(): Promise<Entry[]>;
    /** Whether `entry` came first to its place. @param {number} place @param {Entry} entry */
    add(place: number, entry: Entry): Promise<boolean>;
    /** The first fingerprint that was ever given here. @param {string} fingerprint */
    pin(fingerprint: string): Promise<string | undefined>;
    /** @template T @param {string} name @returns {Register<T>} */
    register<T>(name: string): Register<T>;
}
/**
 * A value that changes. Each version has a key of its own, so two writers cannot both succeed it.
 * @template T
 */
export declare class Register<T> {
    #private;
    /**
     * @param {(version: number, text?: string) => Promise<string | undefined>} keep
     * @param {(version: number) => Promise<unknown>} blank
     */
    constructor(keep: (version: number, text?: string) => Promise<string | undefined>, blank: (version: number) => Promise<unknown>);
    get(): Promise<T | undefined>;
    /** @param {T} value */
    set(value: T): Promise<T>;
    /** Stores what `next` makes of the value, again if another writer came first. @param {(old?: T) => Promise<T>} next */
    change(next: (old?: T) => Promise<T>): Promise<T>;
}
