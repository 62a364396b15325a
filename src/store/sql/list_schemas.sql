SELECT event_type, json_object_agg(event_version, schema) FROM outboxd.event_schemas WHERE NOT is_retired GROUP BY event_type
