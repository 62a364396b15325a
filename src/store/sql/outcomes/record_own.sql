-- The row stays locked from here until the commit. If this worker froze in between, no other worker could take the row
-- back, so the server ends the transaction once it has been idle for ten seconds.
SELECT outboxd.record_sent($1, $2, $3), set_config('idle_in_transaction_session_timeout', '10s', true)
