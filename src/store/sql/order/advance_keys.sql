SELECT outboxd.escape_name(k.last_destination) AS last_destination, outboxd.escape_name(k.last_tenant) AS last_tenant,
       k.settled, k.promoted, k.is_pending, w.*
FROM outboxd.advance_keys(outboxd.unescape_name($1), outboxd.unescape_name($2)) k, outboxd.match_waits() w
