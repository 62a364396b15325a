-- Stores the settings ($1). If $2 is true, the revision goes up.
UPDATE outboxd.settings s
SET max_fanout = w.max_fanout, max_attempts = w.max_attempts, notify = w.notify, retention = w.retention,
    require_declared = w.require_declared, require_tenant = w.require_tenant, forbidden_keys = w.forbidden_keys,
    idempotency_window = w.idempotency_window, max_causation_depth = w.max_causation_depth,
    revision = s.revision + $2::boolean::integer
FROM jsonb_populate_record(NULL::outboxd.settings, $1) w
