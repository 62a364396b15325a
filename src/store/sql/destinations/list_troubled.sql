-- The first $2 destinations from the name $1 on that need attention. A row is overdue after $3 seconds.
SELECT DISTINCT outboxd.readable(destination) COLLATE "C"
FROM outboxd.notable_destinations($1, $2, now() - $3::float8 * interval '1 second')
WHERE reason <> 'in_flight'
ORDER BY 1
LIMIT $2
