DELETE FROM outboxd.run_summary s WHERE NOT EXISTS (SELECT FROM outboxd.flow_runs r WHERE r.run_id = s.run_id)
