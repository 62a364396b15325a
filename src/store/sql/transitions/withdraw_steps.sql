SELECT count(outboxd.withdraw_step(run_id, step))
FROM jsonb_to_recordset($1) s (run_id bigint, step text)
