// The demo page. Picking an artist sends nothing: requests follow only loading and the buttons.

import { Client, PrivannError } from "../privann.js";
import { byId, show, write } from "./dom.js";
import { setUpPicker } from "./picker.js";
import { showBits, showCost, showNeighbours } from "./views.js";
import { ask, recall, remember, signIn } from "./visitor.js";

const MAX_EPSILON = 2;
const TOTAL_EPSILON = 6;
const NEIGHBOURS = 5;

/** @type {Partial<Record<import("../errors.js").Code, string>>} */
const ADVICE = {
  budget: "This browser’s budget is spent, so it refuses a new sketch. The last one still works.",
  conflict: "The service has a sketch of yours that this browser has lost. Erase it to start anew.",
  network: "The service does not answer. Is the demo still running?",
};

/** @param {unknown} error */
function explained(error) {
  const advice = error instanceof PrivannError && ADVICE[error.code];
  return advice || `That failed: ${error instanceof Error ? error.message : error}`;
}

class Page {
  /** @type {Set<string>} */
  picks = new Set(recall("picks"));
  /** The newest in the client's ledger. @type {string | undefined} */
  sketch;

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
  }

  showSketch() {
    const { scheme, sketch, picks } = this;
    const blank = new Uint8Array(scheme.length);
    const sent = sketch ? scheme.unpack(sketch) : blank;
    /** @type {string[] | null} */
    const sketched = recall(`picks of ${sketch}`);
    const flips = sketched ? scheme.trueSymbols(sketched).map((bit, i) => bit ^ sent[i]) : blank;
    showBits("true-bits", scheme.trueSymbols(picks));
    showBits("flips", flips);
    showBits("sent-bits", sent);
    const same = sketched?.length === picks.size && sketched.every((artist) => picks.has(artist));
    show({ outdated: sketched && !same });
  }

  async showLedger() {
    const { fingerprint } = this.scheme;
    const { epsilon, sketches } = await this.client.spent();
    const sketch = sketches.findLast((entry) => entry.scheme === fingerprint)?.sketch;
    this.sketch = sketch;
    write({
      send: sketch ? "Send it again" : "Add noise and send",
      budget: `Budget spent: ε = ${epsilon} of ${TOTAL_EPSILON}.`,
      report: JSON.stringify({ id: this.id, scheme: fingerprint, sketch }, null, 2),
    });
    show({ resketch: sketches.length, receipt: sketch });
    this.showSketch();
  }

  /** Resolves to a line on what the service holds. */
  async search() {
    const stored = await this.client.stored();
    if (stored) {
      const items = new Set(this.picks);
      const bySketch = await this.client.neighbors({ k: NEIGHBOURS, rank: "posterior" });
      const reranked = await this.client.neighbors({ k: NEIGHBOURS, items });
      showNeighbours(byId("by-sketch"), bySketch, items, this.listeners);
      showNeighbours(byId("reranked"), reranked, items, this.listeners);
    }
    show({ results: stored, waiting: !stored, erase: stored });
    if (stored) return "The service has your sketch.";
    return this.sketch ? "The service does not have this sketch." : "No sketch has been sent.";
  }

  /** @param {"submit" | "resketch"} call */
  async send(call) {
    await this.showLedger(); // another tab may have added to it
    const items = [...this.picks];
    const before = this.sketch;
    if (!items.length && (call === "resketch" || !before)) return "Pick some artists first.";
    try {
      const { fresh } = await this.client[call](items);
      return fresh ? "Sent, with new noise." : "Sent the same sketch, which costs nothing more.";
    } finally {
      await this.showLedger(); // a sketch may have been drawn, though it could not be sent
      if (this.sketch !== before) remember(`picks of ${this.sketch}`, items);
      this.showSketch();
    }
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
    maxEpsilon: MAX_EPSILON,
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
    page.showSketch();
  });
  showCost(page.scheme, crowd.exposure);
  await page.showLedger();
  byId("send").onclick = () => page.perform(() => page.send("submit"));
  byId("resketch").onclick = () => page.perform(() => page.send("resketch"));
  byId("erase").onclick = () => page.perform(() => page.erase());
  byId("search").onclick = () => page.perform();
  show({ steps: true });
  await page.perform();
}

start().catch((error) => write({ failure: explained(error) }));
