// The device's record of its sketches. The first write of a key wins and nothing is ever
// overwritten, so tabs and processes agree without a lock.

import { fingerprintOf } from "./digests.js";
import { ensure, PrivannError } from "./errors.js";
import { parseJson } from "./fields.js";

/**
 * @typedef {object} Storage
 * @property {(key: string) => Promise<string | null | undefined>} get
 * @property {(key: string, text: string) => Promise<unknown>} add In one step, and durably,
 *   stores the text unless the key has one.
 */
/** @typedef {{scheme: string, sketch: string, epsilon: number, delta: number, replace: boolean}} Entry */

export class Ledger {
  #storage;
  #name;

  /** @param {string} name @param {Storage | string} [storage] */
  constructor(name, storage) {
    this.#name = name;
    const builtIn = storage === undefined && globalThis.indexedDB ? database : undefined;
    this.#storage = typeof storage === "object" ? storage : (builtIn ?? files(storage));
    const usable = typeof this.#storage?.add === "function";
    ensure(usable, "argument", "storage needs get and an atomic add, which localStorage lacks");
  }

  /** @returns {Promise<Entry[]>} */
  async entries() {
    const entries = [];
    for (;;) {
      const text = await this.#keep(entries.length);
      if (text === undefined) return entries;
      const entry = parseJson(text);
      const whole = entry?.scheme && entry.sketch && entry.epsilon > 0 && entry.delta >= 0;
      ensure(whole, "storage", "the ledger is damaged, so nothing is sent; restore it");
      entries.push(entry);
    }
  }

  /** Whether `entry` came first to its place. @param {number} place @param {Entry} entry */
  async add(place, entry) {
    const text = JSON.stringify(entry);
    return (await this.#keep(place, text)) === text;
  }

  /** The first fingerprint that was ever given here. @param {string} fingerprint */
  pin(fingerprint) {
    return this.#keep("scheme", fingerprint);
  }

  /** What a place holds, after offering it `text`. @param {number | string} place @param {string} [text] */
  async #keep(place, text) {
    const key = `${await fingerprintOf(this.#name)}-${place}`;
    try {
      if (text) await this.#storage.add(key, text);
      const kept = (await this.#storage.get(key)) ?? undefined;
      if (text && !kept) throw new Error("a write was lost");
      return kept;
    } catch (cause) {
      const message = `the device's storage failed (${cause}), so nothing is sent; allow or free it`;
      throw new PrivannError("storage", message, { cause });
    }
  }
}

/** @type {Storage} */
const database = {
  get: (key) => transact("readonly", (store) => store.get(key)),
  add: (key, text) =>
    transact("readwrite", (store) => {
      const count = store.count(key);
      count.onsuccess = () => count.result || store.add(text, key);
      return count;
    }),
};

/** @param {IDBTransactionMode} mode @param {(store: IDBObjectStore) => IDBRequest} act */
async function transact(mode, act) {
  /** @type {IDBDatabase} */
  const connection = await new Promise((resolve, reject) => {
    const opening = indexedDB.open("privann", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("ledger");
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });
  return new Promise((resolve, reject) => {
    const transaction = connection.transaction("ledger", mode, { durability: "strict" });
    const request = act(transaction.objectStore("ledger"));
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => reject(transaction.error);
  }).finally(() => connection.close());
}

/** A file for each key, in Node. @param {string} [given] a folder @returns {Storage} */
function files(given) {
  const { process } = /** @type {any} */ (globalThis);
  const fs = process?.getBuiltinModule?.("fs")?.promises;
  const remedy = "use Node 20.16, 22.3 or later (not 21), or pass storage";
  ensure(fs, "storage", `there is neither IndexedDB nor a file system to keep a sketch; ${remedy}`);
  const state =
    process.env.XDG_STATE_HOME || `${process.getBuiltinModule("os").homedir()}/.local/state`;
  const folder = given ?? `${state}/privann`;
  /** @param {string} code */
  const ignoring = (code) => (/** @type {{code: string}} */ error) => {
    if (error.code !== code) throw error;
  };
  return {
    get: (key) => fs.readFile(`${folder}/${key}`, "utf8").catch(ignoring("ENOENT")),
    async add(key, text) {
      const draft = `${folder}/${crypto.randomUUID()}.tmp`;
      await fs.mkdir(folder, { recursive: true, mode: 0o700 });
      try {
        await fs.writeFile(draft, text, { mode: 0o600, flush: true });
        await fs.link(draft, `${folder}/${key}`).catch(ignoring("EEXIST"));
      } finally {
        await fs.rm(draft, { force: true });
      }
      if (process.platform === "win32") return; // it cannot sync a folder
      const handle = await fs.open(folder);
      await handle.sync().finally(() => handle.close());
    },
  };
}
