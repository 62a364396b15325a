-- If the database's default isolation is stricter, a worker that used it could make a publisher's transaction fail.
-- tcp_user_timeout frees the rows of a claim whose worker froze while it was reading the answer.
SELECT set_config('default_transaction_isolation', 'read committed', false),
       CASE WHEN $1::text IS NOT NULL THEN set_config('statement_timeout', $1, false) END,
       CASE WHEN $1::text IS NOT NULL THEN set_config('tcp_user_timeout', '30s', false) END
