-- Makes the definition $2 the current version of the flow $1. If the flow has had that definition before, it gets its
-- old version number again. $3 and $4 are the event types that its steps wait for, and the paths that they match on.
WITH known AS (
    SELECT version FROM outboxd.flow_versions WHERE flow = $1 AND definition = $2
), added AS (
    INSERT INTO outboxd.flow_versions (flow, version, definition)
    SELECT $1, (SELECT coalesce(max(version), 0) + 1 FROM outboxd.flow_versions WHERE flow = $1), $2
    WHERE NOT EXISTS (SELECT FROM known)
    RETURNING version
), shapes AS (
    INSERT INTO outboxd.wait_shapes SELECT * FROM unnest($3::text[], $4::text[]) ON CONFLICT DO NOTHING
)
INSERT INTO outboxd.flows (flow, version) SELECT $1, version FROM (TABLE known UNION ALL TABLE added) v
ON CONFLICT (flow) DO UPDATE SET version = excluded.version, removed_at = NULL
