-- This follows wanted_subscriptions. It stores them, and returns whether any was added or changed. New subscriptions
-- get their ids in the order of the file.
, updated AS (
    UPDATE outboxd.subscriptions s
    SET enabled = w.enabled, events = w.events, tenant_id = w.tenant_id, filter = w.filter,
        dispatch_type = w.dispatch_type, target = w.target, pool = w.pool, map = w.map, delay = w.delay,
        retry = w.retry, max_attempts = w.max_attempts, ordered = w.ordered, on_dead = w.on_dead, dedupe = w.dedupe,
        from_config = true, removed_at = NULL
    FROM wanted w
    WHERE s.name = w.name
      AND (s.enabled, s.events, s.tenant_id, s.filter::text, s.dispatch_type, s.target, s.pool, s.map::text, s.delay,
           s.retry, s.max_attempts, s.ordered, s.on_dead, s.dedupe, s.from_config, s.removed_at IS NULL)
          IS DISTINCT FROM
          (w.enabled, w.events, w.tenant_id, w.filter::text, w.dispatch_type, w.target, w.pool, w.map::text, w.delay,
           w.retry, w.max_attempts, w.ordered, w.on_dead, w.dedupe, true, true)
    RETURNING 1
), added AS (
    INSERT INTO outboxd.subscriptions (
        name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry, max_attempts,
        ordered, on_dead, dedupe, from_config)
    SELECT name, enabled, events, tenant_id, filter, dispatch_type, target, pool, map, delay, retry, max_attempts,
           ordered, on_dead, dedupe, true
    FROM wanted w
    WHERE NOT EXISTS (SELECT FROM outboxd.subscriptions s WHERE s.name = w.name)
    ORDER BY ordinality
    RETURNING 1
)
SELECT EXISTS (SELECT FROM updated) OR EXISTS (SELECT FROM added)
