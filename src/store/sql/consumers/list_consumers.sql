-- $1 is the event id that no cursor can pass while a publisher's transaction stays open, or null.
SELECT s.consumer, s.kind, s.last_event_id, l.lag_events, l.lag_seconds, l.stalled_seconds, s.advanced_at,
       s.failed_event_id, s.failures, s.last_error, CASE WHEN s.lease_until > now() THEN s.locked_by END AS worker,
       CASE
           WHEN s.kind <> 'sql' AND s.lease_until > now() IS NOT TRUE THEN 'no_worker'
           WHEN s.failures > 0 THEN 'failing'
           WHEN s.due_at > now() THEN 'resting'
           WHEN (SELECT min(event_id) FROM outboxd.events WHERE event_id > greatest(s.last_event_id, s.passed_id)) > $1
               THEN 'held_back'
           ELSE 'ok'
       END AS state
FROM outboxd.event_drain_state s JOIN outboxd.consumer_lags() l ON l.consumer COLLATE "C" = s.consumer
ORDER BY s.consumer
