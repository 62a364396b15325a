-- Noticing that something stands still. Each worker's watchdog looks for it, and stores what it sees in its row of
-- `workers`. See claims.sql for the planner's settings.

-- What the live workers report. Work that several of them report is listed once, by the most serious account.
CREATE OR REPLACE FUNCTION outboxd.list_stalls()
RETURNS TABLE (kind text, worker text, actor text, pool text, destination text, dispatch_id bigint, seconds float8,
               cause text)
LANGUAGE sql STABLE AS $$
    SELECT DISTINCT ON (CASE s.kind WHEN 'failing' THEN w.name END, s.actor, s.pool, s.destination)
           s.kind, w.name, s.actor, s.pool, s.destination, s.dispatch_id,
           s.seconds + date_part('epoch', now() - w.seen_at), s.cause
    FROM outboxd.workers w,
         jsonb_to_recordset(w.stalls)
             s (kind text, actor text, pool text, destination text, dispatch_id bigint, seconds float8, cause text)
    WHERE w.alive_until > now()
    ORDER BY CASE s.kind WHEN 'failing' THEN w.name END, s.actor, s.pool, s.destination, s.kind = 'busy', s.seconds DESC
$$;
