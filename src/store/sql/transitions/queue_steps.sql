SELECT count(outboxd.queue_step(run_id, step, type, target, fields, bytes, coalesce(due, clock_timestamp()), attempts))
FROM jsonb_to_recordset($1) s (
    run_id bigint, step text, type text, target jsonb, fields text, bytes integer, due timestamptz, attempts integer)
