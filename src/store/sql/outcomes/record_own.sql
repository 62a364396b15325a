-- From here to the commit the row is locked, and no other worker could take it back from one that froze.
SELECT outboxd.record_sent($1, $2, $3), set_config('idle_in_transaction_session_timeout', '10s', true)
