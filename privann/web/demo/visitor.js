// What a real app would have already: a log-in, and its own storage on the device.

import { PrivannError } from "../privann.js";

/** @param {string} name */
export const recall = (name) => JSON.parse(localStorage.getItem(`privann demo ${name}`) ?? "null");

/** @param {string} name @param {unknown} value */
export function remember(name, value) {
  localStorage.setItem(`privann demo ${name}`, JSON.stringify(value));
}

/** @param {string} route @param {RequestInit} [request] */
export async function ask(route, request) {
  const response = await fetch(route, request).catch(() => undefined);
  if (!response?.ok) throw new PrivannError("network", `${route} cannot be read`);
  return response.json();
}

/** @returns {Promise<{id: string, token: string}>} */
export function signIn() {
  if (!recall("secret")) remember("secret", crypto.randomUUID());
  return ask("demo/token", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ secret: recall("secret") }),
  });
}
