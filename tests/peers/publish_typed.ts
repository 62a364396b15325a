// Publishes through the module that `outboxd codegen typescript` wrote beside it.
import pg from "pg";

import { type AnyEvent, type OrderCreated, REGISTRY, publish } from "./events.js";

const client = new pg.Client(process.env["DATABASE_URL"]);
await client.connect();
const order: OrderCreated = {
  total_cents: 1200,
  status: "in-progress",
  lines: [{ sku: "a'b", parts: [{ sku: "c" }] }],
};

await client.query("BEGIN");
await publish(client, "option", "undone", {});
await client.query("ROLLBACK");
const options = {
  tenant_id: "acme",
  metadata: { a: 1 },
  expected_seq: 0,
  occurred_at: new Date(0),
};
console.log(
  await publish(client, "order.created", 42, order, options),
  REGISTRY["order.created"].version,
);

const page = await client.query<AnyEvent>("SELECT * FROM outboxd.read_events(0, 10)");
for (const event of page.rows) {
  if (event.event_type === "order.created" && event.event_version === 2) {
    console.log(event.payload.lines[0]?.sku);
  }
}
await client.end();

export async function mistakes(): Promise<void> {
  // @ts-expect-error: a field is missing
  await publish(client, "order.created", 1, { total_cents: 1 });
  // @ts-expect-error: no such status
  await publish(client, "order.created", 1, { ...order, status: "old" });
  // @ts-expect-error: no such type
  await publish(client, "order.lost", 1, {});
}
