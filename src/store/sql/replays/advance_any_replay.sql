-- The replay is picked at random, so that one that is held back does not keep the others waiting.
SELECT a.reached_id > r.reached_id FROM (
    SELECT subscription_id, reached_id FROM outboxd.replays x
    WHERE is_for_workers AND reached_id < through_id
      AND EXISTS (SELECT FROM outboxd.event_subscriptions s WHERE s.id = x.subscription_id AND s.enabled)
    ORDER BY random() LIMIT 1 FOR UPDATE SKIP LOCKED
) r, outboxd.advance_replay(r.subscription_id) a
