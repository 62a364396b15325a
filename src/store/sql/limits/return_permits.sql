-- Moves the end of each destination's reservations back by the permits that went unused. Another worker may have
-- reserved the permits that follow those. The next reservation then overlaps that worker's by as many permits as were
-- returned, which makes up for the unused time before it.
UPDATE outboxd.rate_bookings b
SET booked_until = b.booked_until - unused.count * b.gap_seconds * interval '1 second'
FROM (
    SELECT x.destination, a.count
    FROM (
        SELECT destination, sum(count) AS count
        FROM unnest($1::text[], $2::integer[]) u (destination, count)
        GROUP BY 1
    ) a
    JOIN outboxd.rate_bookings x USING (destination)
    ORDER BY x.destination
    FOR UPDATE OF x
) unused
WHERE b.destination = unused.destination
