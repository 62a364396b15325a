SELECT status, outboxd.readable(destination) AS destination, outboxd.readable(outboxd.cause_of(last_error)) AS cause,
       count(*), count(run_id) AS of_runs, max(id) AS latest_id
FROM outboxd.dispatch_queue
WHERE status IN ('dead', 'held') AND ($1::text IS NULL OR coalesce(replayed_tenant, tenant) = $1)
GROUP BY 1, 2, 3
ORDER BY count(*) DESC, destination, cause
LIMIT 200
