SELECT * FROM outboxd.publish_many($1::text::jsonb)
