-- Makes a row of subscriptions from the columns in $1, and inserts it if $2 is true, or else updates by its name.
-- The map is filled in apart, as json, because jsonb would sort its keys.
SELECT outboxd.put_subscription(
    json_populate_record(
        jsonb_populate_record(
            NULL::outboxd.subscriptions,
            $1::jsonb - 'map' || jsonb_build_object('filter', outboxd.parse_filter($1 ->> 'filter')::text)),
        format('{"map": %s}', coalesce($1 ->> 'map', 'null'))::json),
    $2)
