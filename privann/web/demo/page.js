// The demo page. Picking an artist sends nothing: requests follow only loading and the buttons.

import { Catalogue, Client, PrivannError } from "../privann.js";
import { byId, show, write } from "./dom.js";
import { setUpPicker } from "./picker.js";
import { showBits, showCost, showNeighbours, showRecommended } from "./views.js";
import { ask, recall, remember, signIn } from "./visitor.js";

const EPSILON = 4;
const TIMING_EPSILON = 1; // more than an app would spend, so that a dozen picks are enough
const TOTAL_EPSILON = 10; // a browser may have spent 6 on another version of the demo
const NEIGHBOURS = 3;
const ARTISTS = 5;

/** @type {Partial<Record<import("../errors.js").Code, string>>} */
const ADVICE = { network: "The service does not answer. Is the demo still running?" };

/** @param {unknown} error */
function explained(error) {
  const advice = error instanceof PrivannError && ADVICE[error.code];
  return advice || `That failed: ${error instanceof Error ? error.message : error}`;
}

class Page {
  /** @type {Set<string>} */
  picks = new Set(recall("picks"));
  /** The last two versions that were sent. @type {string[]} */
  versions = recall("versions") ?? [];

  /**
   * @param {string} id
   * @param {Client} client
   * @param {import("../scheme.js").Scheme} scheme
   * @param {Map<unknown, string[]>} listeners
   */
  constructor(id, client, scheme, listeners) {
    this.id = id;
    this.client = client;
    this.scheme = scheme;
    this.listeners = listeners;
    const popularity = new Map();
    for (const artist of [...listeners.values()].flat())
      popularity.set(artist, (popularity.get(artist) ?? 0) + 1);
    this.catalogue = new Catalogue(popularity);
  }

  showPicks() {
    showBits("true-bits", this.scheme.trueSymbols(this.picks));
  }

  async showSketch() {
    const { id, scheme } = this;
    const [sketch, before] = this.versions;
    const sent = sketch ? scheme.unpack(sketch) : new Uint8Array(scheme.length);
    showBits("sent-bits", sent, before ? scheme.unpack(before) : sent);
    write({
      send: sketch ? "Update" : "Find my music",
      budget: `Budget spent: ε = ${(await this.client.spent()).epsilon}`,
      report: JSON.stringify({ id, scheme: scheme.fingerprint, sketch }, null, 2),
    });
  }

  /** Resolves to a line on what to do next. */
  async search() {
    const { client, catalogue } = this;
    const stored = await client.stored();
    if (stored) {
      const items = new Set(this.picks);
      showRecommended(await client.recommend({ items, catalogue, k: ARTISTS }));
      showNeighbours(await client.neighbors({ items, k: NEIGHBOURS }), items, this.listeners);
    }
    show({ results: stored, waiting: !stored, receipt: stored });
    return stored ? "Pick more artists, then update." : "Pick some artists, then press the button.";
  }

  async update() {
    const { sketch } = await this.client.update([...this.picks], { join: true });
    const [last] = this.versions;
    if (!sketch) return "Nothing was sent yet: there is too little to hide in noise. Pick more.";
    if (sketch === last) return "Your sketch waits until you have more new artists.";
    this.versions = [sketch, last];
    remember("versions", this.versions);
    return last
      ? "Your sketch grew, and the budget stayed the same."
      : "Sent, with noise. Now pick more artists, and update.";
  }

  async erase() {
    await this.client.erase();
    byId("send").focus(); // the button that has the focus is about to go
    return "Erased from the service. This browser keeps the sketch, in case you come back.";
  }

  /**
   * Runs an action, then searches. No button is disabled meanwhile: it would lose the focus.
   * @param {() => Promise<string>} [action]
   */
  async perform(action) {
    const main = byId("steps");
    if (main.ariaBusy === "true") return;
    main.ariaBusy = "true";
    byId("status").className = "";
    write({ status: "Working …" });
    try {
      const outcome = await action?.();
      await this.showSketch();
      const state = await this.search();
      write({ status: outcome ?? state });
    } catch (error) {
      byId("status").className = "problem";
      write({ status: explained(error) });
    }
    main.ariaBusy = "false";
  }
}

async function start() {
  const [{ id }, crowd] = await Promise.all([signIn(), ask("demo/crowd")]);
  const client = new Client({
    url: new URL(".", location.href),
    id,
    token: async () => (await signIn()).token, // a restarted demo has a new key
    maxEpsilon: EPSILON,
    timingEpsilon: TIMING_EPSILON,
    totalEpsilon: TOTAL_EPSILON,
    retries: 1,
  });
  const page = new Page(
    id,
    client,
    await client.scheme(),
    new Map(Object.entries(crowd.listeners)),
  );
  setUpPicker(crowd.genres, page.picks, () => {
    remember("picks", [...page.picks]);
    page.showPicks();
  });
  page.showPicks();
  showCost(page.scheme, page.scheme.guarantee.epsilon + TIMING_EPSILON, crowd.exposure);
  byId("send").onclick = async () => {
    await page.perform(() => page.update());
    if (!byId("results").hidden) byId("found").scrollIntoView({ block: "nearest" });
  };
  byId("erase").onclick = () => page.perform(() => page.erase());
  show({ steps: true });
  await page.perform();
}

start().catch((error) => write({ failure: explained(error) }));
