SELECT count(outboxd.begin_wait(run_id, step, types, paths, matched, taken, until))
FROM jsonb_to_recordset($1) w (
    run_id bigint, step text, types text[], paths text, matched text, taken bigint[], until timestamptz)
