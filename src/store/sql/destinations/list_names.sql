-- The first $2 destinations from the name $1 on. One that was removed is listed for as long as it has a backlog.
SELECT name COLLATE "C" FROM outboxd.defined_destinations($1, $2) name
UNION SELECT outboxd.readable(name) FROM outboxd.destinations_with_rows($1, $2) name
ORDER BY 1
LIMIT $2
