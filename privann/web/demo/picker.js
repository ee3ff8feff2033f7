// The artists to pick from, a genre at a time.

import { byId, element, write } from "./dom.js";

const DOZEN = 12;

/**
 * @param {Record<string, string[]>} genres
 * @param {Set<string>} picks Changed in place.
 * @param {() => void} changed
 */
export function setUpPicker(genres, picks, changed) {
  const tabs = Object.entries(genres).map(([genre, artists]) => {
    const radio = element("input", { type: "radio", name: "genre", onchange: refresh });
    const count = element("b", {});
    const boxes = artists.map((artist) => {
      const onchange = () => {
        if (!picks.delete(artist)) picks.add(artist);
        update();
      };
      const box = element("input", { type: "checkbox", onchange });
      return { artist, box, label: element("label", {}, box, artist) };
    });
    byId("genres").append(element("label", {}, radio, `${genre} `, count));
    byId("artists").append(...boxes.map(({ label }) => label));
    return { artists, radio, count, boxes };
  });

  function refresh() {
    for (const { artists, radio, count, boxes } of tabs) {
      count.textContent = String(artists.filter((artist) => picks.has(artist)).length || "");
      for (const { artist, box, label } of boxes) {
        box.checked = picks.has(artist);
        label.hidden = !radio.checked;
      }
    }
    write({ picked: `${picks.size} picked` });
  }

  function update() {
    refresh();
    changed();
  }

  byId("clear").onclick = () => {
    picks.clear();
    update();
  };
  byId("suggest").onclick = () => {
    const open = tabs.findIndex(({ radio }) => radio.checked);
    const other = (open + 1 + randomBelow(tabs.length - 1)) % tabs.length;
    const { size } = picks;
    const most = new Set([...picks, ...tabs[open].artists, ...tabs[other].artists]).size;
    while (picks.size < Math.min(size + DOZEN, most)) {
      const { artists } = tabs[randomBelow(4) ? open : other];
      // The lesser of two draws favours the better known, as listeners do.
      picks.add(artists[Math.min(randomBelow(artists.length), randomBelow(artists.length))]);
    }
    update();
  };
  const first = tabs.find(({ artists }) => artists.some((artist) => picks.has(artist)));
  (first ?? tabs[0]).radio.checked = true;
  refresh();
}

/** For suggestions only: noise never comes from here. @param {number} limit */
const randomBelow = (limit) => Math.floor(Math.random() * limit);
