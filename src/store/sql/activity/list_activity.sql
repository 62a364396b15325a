SELECT pool, at, sum(sent / seconds) AS sent_per_second, sum(failed / seconds) AS failed_per_second,
       sum(latency) / nullif(sum(sent + failed), 0) AS latency_seconds, max(due) AS due
FROM (SELECT pool, date_bin('10 s', at, 'epoch') AS at, sum(sent)::float8 AS sent, sum(failed)::float8 AS failed,
             greatest(sum(seconds), 0.001) AS seconds, sum(latency_seconds) AS latency, max(due) AS due
      FROM outboxd.pool_activity WHERE at > now() - $1 * interval '1 minute' GROUP BY 1, 2, worker) w
GROUP BY pool, at
ORDER BY pool, at
