// What the page shows. Nothing here sends anything.

import { byId, element, write } from "./dom.js";

/** @typedef {{precision: number, baseline: number}} Exposure */
/** @typedef {{id: string | number}} Neighbour */

/** @param {import("../scheme.js").Scheme} scheme @param {Exposure} exposure */
export function showCost({ guarantee, length, flipProbability }, { precision, baseline }) {
  // Each bound is rounded up, so that the page never promises more than holds.
  write({
    guarantee: `ε = ${guarantee.epsilon}, δ = ${guarantee.delta}`,
    ratio: String(Math.ceil(10 * Math.exp(guarantee.epsilon)) / 10),
    odds: `${Math.ceil(50 * (1 + guarantee.advantage))}%`,
    baseline: (10 * baseline).toFixed(1),
    exposure: (10 * precision).toFixed(1),
    length: String(length),
    flip: `${Math.round(100 * flipProbability)}%`,
  });
  byId("baseline-bar").style.width = `${100 * baseline}%`;
  byId("exposure-bar").style.width = `${100 * precision}%`;
}

/** @param {string} id @param {Uint8Array} bits */
export function showBits(id, bits) {
  const grid = byId(id);
  const name = grid.ariaLabel?.split(":")[0];
  grid.ariaLabel = `${name}: ${bits.filter(Boolean).length} of ${bits.length} set`;
  grid.replaceChildren(...Array.from(bits, (bit) => element("i", { className: bit ? "on" : "" })));
}

/**
 * @param {HTMLElement} panel It ends with a list and a paragraph.
 * @param {Neighbour[]} found
 * @param {Set<string>} picks
 * @param {Map<unknown, string[]>} listeners The true sets, which only a demo has.
 */
export function showNeighbours(panel, found, picks, listeners) {
  /** @param {string[]} artists */
  const shared = (artists) => artists.filter((artist) => picks.has(artist));
  const rows = found.map(({ id }) => {
    const artists = listeners.get(id);
    const common = shared(artists ?? []);
    const summary = artists ? `has ${common.length} of your ${picks.size}` : "another visitor";
    const detail = artists
      ? element("mark", {}, common.join(", ") || "None of yours: noise put them here.")
      : "Their artists never left their device.";
    return element(
      "li",
      {},
      element("p", {}, element("b", {}, String(id)), element("span", {}, summary)),
      element("p", { className: "aside" }, detail),
    );
  });
  panel.querySelector("ol")?.replaceChildren(...rows);

  const known = found.map(({ id }) => listeners.get(id)).filter((artists) => artists !== undefined);
  const counts = known.map((artists) => shared(artists).length);
  const all = Array.from(listeners.values(), (artists) => shared(artists).length);
  const best = all.toSorted((a, b) => b - a).slice(0, counts.length);
  const comparison =
    `On average they have ${mean(counts)} of your artists. A listener at random has ` +
    `${mean(all)}, and a search without privacy would find ${mean(best)}.`;
  panel.lastElementChild?.replaceChildren(counts.length ? comparison : "");
}

/** @param {number[]} values */
const mean = (values) => (values.reduce((sum, value) => sum + value, 0) / values.length).toFixed(1);
