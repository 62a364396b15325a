-- Gives back the unused end of each booking, unless someone has booked behind it.
UPDATE outboxd.rate_bookings b
SET booked_until = b.booked_until - unused.count * b.gap_seconds * interval '1 second'
FROM (
    SELECT x.destination, a.count
    FROM unnest($1::text[], $2::timestamptz[], $3::integer[]) a (destination, booked_until, count)
    JOIN outboxd.rate_bookings x USING (destination, booked_until)
    FOR UPDATE OF x SKIP LOCKED
) unused
WHERE b.destination = unused.destination
