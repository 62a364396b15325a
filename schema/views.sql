-- The views that applications and operators read.
--
-- Replacing a view locks it against readers. The views therefore have a file of their own, which `migrate` applies
-- only when this text has changed. PostgreSQL lets a replaced view gain columns only at its end.

-- The subscriptions that are in force. A removed one keeps its row in the table, for the sake of its backlog.
CREATE OR REPLACE VIEW outboxd.event_subscriptions AS
SELECT id, name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry,
       max_attempts, ordered, on_dead, dedupe, created_at
FROM outboxd.subscriptions
WHERE removed_at IS NULL;

-- Every failed attempt. Those of an unfinished dispatch are rows, and those of a finished one are JSON in its history.
CREATE OR REPLACE VIEW outboxd.dispatch_attempts AS
SELECT dispatch_id, attempt, worker, claimed_at, failed_at, error FROM outboxd.dispatch_failures
UNION ALL
SELECT h.id, f.*
FROM outboxd.dispatch_history h,
     jsonb_to_recordset(h.failures)
         f (attempt integer, worker text, claimed_at timestamptz, failed_at timestamptz, error text)
WHERE h.failures IS NOT NULL;

-- Every dispatch: the unfinished ones from the queue, and the finished ones from the history.
CREATE OR REPLACE VIEW outboxd.outbox_dispatches AS
SELECT id, event_id, dispatch_type, target, pool, CASE status WHEN 'blocked' THEN 'queued' ELSE status END AS status,
       attempts, max_attempts, next_attempt_at, locked_by, locked_at, last_error, progress AS result, ordering_key,
       uid, destination, nullif(coalesce(replayed_tenant, tenant), '') AS tenant_id, subscription_id, created_at,
       NULL::timestamptz AS finished_at, status = 'blocked' AS blocked, run_id, step
FROM outboxd.dispatch_queue
UNION ALL
SELECT id, event_id, dispatch_type, target, pool, status, attempts, max_attempts, next_attempt_at,
       NULL, NULL, last_error, result, ordering_key,
       uid, destination, nullif(tenant, ''), subscription_id, created_at, finished_at, false, run_id, step
FROM outboxd.dispatch_history;

CREATE OR REPLACE TRIGGER insert_dispatch INSTEAD OF INSERT ON outboxd.outbox_dispatches
    FOR EACH ROW EXECUTE FUNCTION outboxd.insert_dispatch();

-- Under session_replication_role = replica, no trigger of a view can fire, and an insert would be dropped in silence.
-- This default refuses it instead, by a cast that fails. It calls no function of ours, which every role that inserts
-- would need a grant for.
ALTER VIEW outboxd.outbox_dispatches ALTER id SET DEFAULT (
    CASE current_setting('session_replication_role') WHEN 'replica'
        THEN 'a dispatch cannot be inserted under session_replication_role = replica'
    END)::bigint;

-- The events as outboxd shows them. In a UTF8 database, this is the same as the table: see encodings.sql.
CREATE OR REPLACE VIEW outboxd.readable_events AS
SELECT event_id, uid, outboxd.readable(event_type) AS event_type, event_version,
       outboxd.readable(aggregate_type) AS aggregate_type, outboxd.readable(aggregate_id) AS aggregate_id,
       aggregate_seq, outboxd.readable(tenant_id) AS tenant_id, tier, direction, pool,
       outboxd.readable(actor_type) AS actor_type, outboxd.readable(actor_id) AS actor_id,
       outboxd.readable(actor_name) AS actor_name, outboxd.readable_json(actor_metadata) AS actor_metadata,
       outboxd.readable(source) AS source, outboxd.readable(request_id) AS request_id,
       outboxd.readable(idempotency_key) AS idempotency_key, outboxd.readable(correlation_id) AS correlation_id,
       causation_id, traceparent, outboxd.readable_json(payload) AS payload,
       outboxd.readable_json(metadata) AS metadata, occurred_at, recorded_at
FROM outboxd.events;

-- The transactions that keep vacuum from cleaning the queue. A role without pg_read_all_stats sees no age for those
-- of other roles.
CREATE OR REPLACE VIEW outboxd.open_transactions WITH (security_invoker) AS
SELECT pid, NULL AS prepared_as, usename::text AS role_name, application_name, state,
       date_part('epoch', clock_timestamp() - xact_start) AS seconds
FROM pg_catalog.pg_stat_activity
WHERE datname = current_database() AND pid <> pg_backend_pid() AND (backend_xid IS NOT NULL OR backend_xmin IS NOT NULL)
  AND backend_type IS DISTINCT FROM 'autovacuum worker'
UNION ALL
SELECT NULL, gid, owner::text, '', 'prepared', date_part('epoch', clock_timestamp() - prepared)
FROM pg_catalog.pg_prepared_xacts
WHERE database = current_database();
