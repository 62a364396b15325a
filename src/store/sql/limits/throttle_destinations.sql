INSERT INTO outboxd.destinations AS d (destination, throttled_until)
SELECT destination, now() + max(seconds) * interval '1 second'
FROM unnest($1::text[], $2::float8[]) a (destination, seconds)
GROUP BY destination
ORDER BY destination COLLATE "C"
ON CONFLICT (destination) DO UPDATE SET throttled_until = greatest(d.throttled_until, excluded.throttled_until)
