SELECT event_type, json_object_agg(event_version, schema) FROM outboxd.event_schemas GROUP BY event_type
