import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Client } from "../../privann/web/privann.js";

export const vectors = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url), "utf8"));
export const ANY = { maxEpsilon: 9999, maxDelta: 0.5 };

export const hex = (word) => word.toString(16).padStart(16, "0");
export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const schemeWith = (part) =>
  vectors.guarantees.find(({ scheme }) => scheme.includes(part)).scheme;

/** A stand-in for the service, which records requests and can be made to misbehave. */
export async function setUp(t, scheme = schemeWith('"num_bits":128,"protected_items":6')) {
  const service = { scheme, requests: [], stored: false, answer: () => undefined };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    const seen = { method, url, headers, at: performance.now(), body: "" };
    for await (const chunk of request) seen.body += chunk;
    service.requests.push(seen);
    const usual = url.endsWith("/v1/scheme") ? service.scheme : `{"stored": ${service.stored}}`;
    const [status, body, more] = service.answer(seen) ?? [200, usual];
    if (status === "drop") request.socket.destroy();
    else response.writeHead(status, more).end(body);
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const folder = mkdtempSync(join(tmpdir(), "privann-"));
  t.after(() => {
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  const url = `http://127.0.0.1:${server.address().port}`;
  const options = { url, token: "t", id: "ann", maxEpsilon: 8, storage: folder, delay: 1 };
  const posts = () => service.requests.filter(({ method }) => method === "POST");
  const sketches = () => [...new Set(posts().map(({ body }) => JSON.parse(body).sketch))];
  const client = (more) => new Client({ ...options, ...more });
  return { service, folder, options, posts, sketches, client };
}
