-- The start of a statement that retry_dispatches or cancel_dispatches continues, and that count_chosen ends. It locks
-- the selected rows that no worker holds.
--
-- $1 to $7 are the filter, as in list_dispatches. $8 is the subscription whose replayed rows are wanted, and $9 is true
-- for a retry. The batch is the first $11 rows whose ids are above $10. $12 keeps to the tenant's own endpoints.
WITH chosen AS MATERIALIZED (
    SELECT id, dispatch_type, status, destination, tenant, ordering_key, order_position FROM outboxd.dispatch_queue
    WHERE status <> 'processing'
      AND ($1::bigint[] IS NULL OR id = ANY ($1))
      AND ($2::bigint[] IS NULL OR event_id = ANY ($2))
      AND ($3::text[] IS NULL OR status = ANY ($3) OR status = 'blocked' AND 'queued' = ANY ($3))
      AND ($4::text IS NULL OR pool = $4)
      AND ($5::text IS NULL OR $5 IN (destination, substr(destination, strpos(destination, ':') + 1)))
      AND ($6::text IS NULL OR coalesce(replayed_tenant, tenant) = $6)
      AND ($7::text IS NULL OR outboxd.cause_of(last_error) = $7)
      AND ($8::text IS NULL OR replayed_tenant IS NOT NULL
                               AND subscription_id = (SELECT s.id FROM outboxd.subscriptions s WHERE s.name = $8))
      -- Only a run may change its timers and signals, or retry one of its calls that is dead.
      AND (run_id IS NULL OR dispatch_type <> 'flow_run' AND NOT ($9 AND status = 'dead'))
      AND id > $10
      AND (NOT $12 OR destination IN (SELECT 'webhook:' || e.name FROM outboxd.endpoints e WHERE e.tenant_id = $6))
    ORDER BY id
    LIMIT $11
    FOR UPDATE
), missed AS (
    -- The ids that were named and cannot be changed. If there is one, the caller rolls back.
    SELECT unnest($1) AS id EXCEPT SELECT id FROM chosen
)
