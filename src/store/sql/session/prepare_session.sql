-- A stricter default isolation would let a worker fail a publisher's transaction.
-- tcp_user_timeout frees the rows of a claim whose worker froze while it was reading the answer.
SELECT set_config('default_transaction_isolation', 'read committed', false),
       CASE WHEN $1::text IS NOT NULL THEN set_config('statement_timeout', $1, false) END,
       CASE WHEN $1::text IS NOT NULL THEN set_config('tcp_user_timeout', '30s', false) END
