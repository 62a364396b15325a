-- The end of retry_dispatches and cancel_dispatches.
SELECT (SELECT count(*) FROM chosen), (SELECT max(id) FROM chosen), ARRAY(SELECT id FROM missed ORDER BY id),
       (SELECT count(outboxd.announce(dispatch_type)) FROM (SELECT DISTINCT dispatch_type FROM chosen) types)
