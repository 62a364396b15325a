-- For each reason, the $1 destinations that matter most, and one more if there are more. Of those with due rows, the
-- paused and disabled ones come last, because their rows are meant to wait.
WITH notable AS (
    SELECT destination, reason, max(weight) AS weight
    FROM outboxd.notable_destinations('', 10 * $1::bigint, now())
    GROUP BY destination, reason
), ranked AS (
    SELECT destination, reason, row_number() OVER (
        PARTITION BY reason
        ORDER BY reason = 'due' AND destination IN (
                     SELECT destination
                     FROM outboxd.suspended_among(ARRAY(SELECT destination FROM notable WHERE reason = 'due'))
                     WHERE is_stopped),
                 weight DESC, destination COLLATE "C") AS position
    FROM notable
)
SELECT outboxd.readable(destination) AS destination, reason, position > $1 AS is_left_out
FROM ranked WHERE position <= $1 + 1 ORDER BY reason
