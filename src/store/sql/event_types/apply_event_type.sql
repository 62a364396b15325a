-- Stores an event type and its versions ($7). The versions below min_version ($6) are retired.
WITH declared AS (
    INSERT INTO outboxd.event_types (event_type, tier, direction, aggregate_type, description, min_version)
    VALUES ($1, $2, $3, $4, $5, $6)
    ON CONFLICT (event_type) DO UPDATE
    SET tier = $2, direction = $3, aggregate_type = $4, description = $5, min_version = $6, revision = DEFAULT
)
INSERT INTO outboxd.event_schemas
SELECT $1, event_version, schema::json, event_version < $6, required, field_types
FROM jsonb_to_recordset($7) w (event_version integer, schema text, required text[], field_types jsonb)
ON CONFLICT (event_type, event_version) DO UPDATE
SET schema = excluded.schema, is_retired = excluded.is_retired, required = excluded.required,
    field_types = excluded.field_types
