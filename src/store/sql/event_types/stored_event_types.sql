-- Each declared event type, with its schedule and its schemas by version.
SELECT t.event_type, t.tier, t.direction, t.aggregate_type, t.description, t.min_version,
       (SELECT s.definition FROM outboxd.schedules s WHERE s.event_type = t.event_type) AS schedule,
       (SELECT json_object_agg(v.event_version, v.schema) FROM outboxd.event_schemas v
        WHERE v.event_type = t.event_type) AS schemas
FROM outboxd.event_types t
