-- If the database's default isolation is stricter, a worker that used it could make a publisher's transaction fail.
-- The idle timeout, $2, frees the locks of a process that froze in a transaction.
--
-- The other settings are for a worker's own connections, which have a statement timeout, $1. tcp_user_timeout frees the
-- locks of a worker that froze while it was reading an answer. The keepalives end the session of one that has vanished.
SELECT count(set_config(name, value, false))
FROM (VALUES (true, 'default_transaction_isolation', 'read committed'),
             (true, 'idle_in_transaction_session_timeout', $2::text),
             (false, 'statement_timeout', $1::text),
             (false, 'tcp_user_timeout', '10s'),
             (false, 'tcp_keepalives_idle', '30s'),
             (false, 'tcp_keepalives_interval', '5s')) s (is_for_all, name, value)
WHERE is_for_all OR $1 IS NOT NULL
