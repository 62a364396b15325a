-- Shortens each timeline by the turns that went unused. If someone has booked behind them, the next booking
-- overlaps theirs by that much, which makes up for the hole before it.
UPDATE outboxd.rate_bookings b
SET booked_until = b.booked_until - unused.count * b.gap_seconds * interval '1 second'
FROM (
    SELECT x.destination, a.count
    FROM (SELECT destination, sum(count) AS count FROM unnest($1::text[], $2::integer[]) u (destination, count) GROUP BY 1) a
    JOIN outboxd.rate_bookings x USING (destination)
    ORDER BY x.destination
    FOR UPDATE OF x
) unused
WHERE b.destination = unused.destination
