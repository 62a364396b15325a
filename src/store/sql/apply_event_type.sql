-- $6 has every version that is to stay.
WITH declared AS (
    INSERT INTO outboxd.event_types (event_type, tier, direction, aggregate_type, description) VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (event_type) DO UPDATE
    SET tier = $2, direction = $3, aggregate_type = $4, description = $5, revision = DEFAULT
), wanted AS (
    SELECT * FROM jsonb_to_recordset($6) w (event_version integer, schema text, required text[], field_types jsonb)
), removed AS (
    DELETE FROM outboxd.event_schemas WHERE event_type = $1 AND event_version NOT IN (SELECT event_version FROM wanted)
)
INSERT INTO outboxd.event_schemas SELECT $1, event_version, schema::json, required, field_types FROM wanted
ON CONFLICT (event_type, event_version) DO UPDATE
SET schema = excluded.schema, required = excluded.required, field_types = excluded.field_types
