-- A dead row starts its attempts again; a queued one keeps its count, and its place if it is due already.
, retried AS (
    UPDATE outboxd.dispatch_queue
    SET status = 'queued',
        attempts = CASE status WHEN 'dead' THEN 0 ELSE attempts END,
        last_error = CASE status WHEN 'held' THEN NULL ELSE last_error END,
        next_attempt_at = CASE status WHEN 'queued' THEN least(next_attempt_at, now()) ELSE now() END
    WHERE id IN (SELECT id FROM chosen)
)
SELECT (SELECT count(*) FROM chosen), ARRAY(SELECT id FROM missed ORDER BY id),
       (SELECT count(outboxd.announce(dispatch_type)) FROM (SELECT DISTINCT dispatch_type FROM chosen) types)
