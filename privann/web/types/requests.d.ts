/** One spelling of an address, since it names a ledger. @param {string | URL} url @param {string} [page] */
export declare function addressOf(url: string | URL, page?: string): string | undefined;
/**
 * Runs work that reads the set, and ends at a time that does not show how long that took: after
 * `delay` milliseconds or, if it overran, after 2, 4, 8 … times that.
 * @template T @param {number} delay @param {() => Promise<T> | T} work
 */
export declare function inFixedTime<T>(delay: number, work: () => Promise<T> | T): Promise<T>;
/**
 * The answer's text. After a failure that may pass, the very same request is sent again.
 * @param {URL} url @param {RequestInit} request @param {number} retries
 */
export declare function send(url: URL, request: RequestInit, retries: number): Promise<string>;
