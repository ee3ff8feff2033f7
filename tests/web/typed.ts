// An app in TypeScript. It is only compiled, against the declarations.
import type { Client } from "../../privann/web/types/privann.js";

export async function app(client: Client): Promise<[string, number, unknown]> {
  const { state } = await client.update(["moth", 7]);
  const [nearest] = await client.neighbors({ exclude: ["bob"], maxEValue: 1 });
  const [best] = await client.recommend({ items: ["moth"], catalogue: { fern: 3 } });
  // @ts-expect-error: k is a number
  await client.neighbors({ k: "ten" });
  return [state, nearest.score, best.item];
}
