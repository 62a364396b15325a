-- The end of the statement that choose_dispatches begins. Its last column is there to wake the workers.
SELECT (SELECT count(*) FROM chosen) AS count,
       (SELECT max(id) FROM chosen) AS last_id,
       (SELECT min(id) FROM missed) AS first_missed_id,
       (SELECT count(outboxd.announce(dispatch_type))
        FROM (SELECT DISTINCT dispatch_type FROM chosen) types) AS announced
