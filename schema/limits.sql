-- Limits that hold across all workers: fleet_concurrency and rate. Workers pass in the limits from their configuration.

-- Reports how a pool uses some destinations, and returns how many slots of each it may fill from now on.
--
-- holdings[i] is the most that the pool may have in flight until it has read this answer. That many slots stay counted
-- as the pool's, so another pool gets them only after a later report has given them up.
CREATE OR REPLACE FUNCTION outboxd.share_slots(
    by_worker text, by_pool text, valid_seconds float8,
    destinations text[], limits integer[], wants integer[], holdings integer[], healths text[]
) RETURNS SETOF integer
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    -- Slots that do not divide evenly move from pool to pool every five seconds. Within a pool they stay with the
    -- worker that has them.
    round   text := floor(date_part('epoch', now()) / 5);
    others  record;
    granted integer;
BEGIN
    PERFORM pg_advisory_xact_lock(hashtext('outboxd shares'), bucket)
    FROM (SELECT DISTINCT hashtext(d) & 63 FROM unnest(destinations) d ORDER BY 1) b (bucket);

    FOR i IN 1..cardinality(destinations) LOOP
        DELETE FROM outboxd.destination_shares s
        WHERE s.destination = destinations[i] AND (s.expires_at < now() OR (s.worker, s.pool) = (by_worker, by_pool));

        SELECT coalesce(sum(s.slots), 0) AS slots, coalesce(sum(s.wanted), 0) AS wanted,
               count(*) FILTER (WHERE s.wanted > 0) + 1 AS contenders,
               count(*) FILTER (WHERE s.wanted > 0 AND (hashtext(s.pool || round), -s.slots, s.worker)
                                                     < (hashtext(by_pool || round), -holdings[i], by_worker)) AS ahead
        INTO others
        FROM outboxd.destination_shares s WHERE s.destination = destinations[i];
        granted := greatest(0, least(
            wants[i], limits[i] - others.slots,
            greatest(limits[i] / others.contenders + (others.ahead < limits[i] % others.contenders)::integer,
                     limits[i] - others.wanted)));

        IF wants[i] > 0 OR holdings[i] > 0 OR healths[i] IS NOT NULL THEN
            INSERT INTO outboxd.destination_shares
            VALUES (destinations[i], by_worker, by_pool, greatest(granted, holdings[i]), wants[i], healths[i],
                    now() + valid_seconds * interval '1 second');
        END IF;
        RETURN NEXT granted;
    END LOOP;
END $$;

-- Reserves time for counts[i] attempts at each destination, with gaps[i] seconds between them.
--
-- A destination with a rate has one timeline for all workers. A worker reserves the next interval of it, and spreads
-- its attempts over that interval. If the worker dies, that one interval goes unused. Nothing is reserved while the
-- timeline is taken for more than ahead_seconds, unless it was taken at a slower rate.
CREATE OR REPLACE FUNCTION outboxd.book_rates(
    destinations text[], gaps float8[], counts integer[], ahead_seconds float8)
RETURNS TABLE (is_booked boolean, ends_in_seconds float8)
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    booked text[];
BEGIN
    WITH made AS (
        INSERT INTO outboxd.rate_bookings AS b
        SELECT a.destination, now() + a.gap * a.count * interval '1 second', a.gap
        FROM unnest(destinations, gaps, counts) a (destination, gap, count)
        ORDER BY a.destination COLLATE "C"
        ON CONFLICT (destination) DO UPDATE
        SET gap_seconds = excluded.gap_seconds,
            booked_until = excluded.booked_until
                + least(greatest(b.booked_until - now(), '0'), ahead_seconds * interval '1 second')
        WHERE b.booked_until <= now() + ahead_seconds * interval '1 second' OR b.gap_seconds > excluded.gap_seconds
        RETURNING b.destination
    )
    SELECT array_agg(destination) INTO booked FROM made;

    RETURN QUERY
    SELECT (a.destination = ANY (booked)) IS TRUE, date_part('epoch', b.booked_until - clock_timestamp())
    FROM unnest(destinations) WITH ORDINALITY a (destination, n)
    CROSS JOIN LATERAL (SELECT * FROM outboxd.rate_bookings x WHERE x.destination = a.destination OFFSET 0) b
    ORDER BY a.n;
END $$;
