import { readFileSync } from "node:fs";

export const vectors = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url), "utf8"));
export const ANY = { maxEpsilon: 9999, maxDelta: 0.5 };

export const hex = (word) => word.toString(16).padStart(16, "0");
export const range = (count) => Array.from({ length: count }, (_, i) => i);
