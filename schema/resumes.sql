-- Telling workers of a resume. A worker forgets the lanes of whatever is paused or disabled, so that they cost it
-- nothing. It finds the note that a resume leaves as it finds a new row (see arrivals.sql), and looks for them again.
--
-- Triggers leave the notes, so a resume counts whichever program makes it. triggers.sql explains ENABLE ALWAYS and
-- current_query().

-- A resume is rare and is in no publisher's transaction, so it notifies even where publishing does not.
CREATE OR REPLACE FUNCTION outboxd.note_resume() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- The trigger's argument is the column that has the name.
    INSERT INTO outboxd.resumes (name) VALUES (to_jsonb(OLD) ->> TG_ARGV[0])
    ON CONFLICT (name) DO UPDATE SET resumed_by = DEFAULT;
    PERFORM pg_notify('outbox_new', '');
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER note_resume AFTER UPDATE ON outboxd.destinations
    FOR EACH ROW
    WHEN ((coalesce(OLD.paused_at, OLD.disabled_at) IS NOT NULL AND coalesce(NEW.paused_at, NEW.disabled_at) IS NULL
           OR OLD.throttled_until > greatest(NEW.throttled_until, now()))
          AND current_query() IS NOT NULL)
    EXECUTE FUNCTION outboxd.note_resume('destination');

CREATE OR REPLACE TRIGGER note_removal AFTER DELETE ON outboxd.destinations
    FOR EACH ROW
    WHEN ((coalesce(OLD.paused_at, OLD.disabled_at) IS NOT NULL OR OLD.throttled_until > now())
          AND current_query() IS NOT NULL)
    EXECUTE FUNCTION outboxd.note_resume('destination');

CREATE OR REPLACE TRIGGER note_resume AFTER DELETE ON outboxd.paused_pools
    FOR EACH ROW WHEN (current_query() IS NOT NULL) EXECUTE FUNCTION outboxd.note_resume('pool');

-- A worker also forgets the lanes of a destination that it does not know. So if a flow or an endpoint is made after
-- rows were queued for it, that counts as a resume.
CREATE OR REPLACE FUNCTION outboxd.note_new_destination() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off AS $$
DECLARE
    made text;
BEGIN
    IF TG_TABLE_NAME = 'flows' THEN
        made := 'flow:' || NEW.flow;
    ELSE
        -- Endpoints are made by the thousand, and hardly any has rows. Those can only have been inserted directly, and
        -- so are in the default pool.
        SELECT q.destination INTO made FROM outboxd.dispatch_queue q
        WHERE q.status = 'queued' AND q.pool = 'events_outbound' AND q.destination = 'webhook:' || NEW.name
        ORDER BY q.tenant, q.next_attempt_at LIMIT 1;
    END IF;
    IF made IS NOT NULL THEN
        INSERT INTO outboxd.resumes (name) VALUES (made) ON CONFLICT (name) DO UPDATE SET resumed_by = DEFAULT;
        PERFORM pg_notify('outbox_new', '');
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER note_new_destination AFTER INSERT ON outboxd.flows
    FOR EACH ROW WHEN (current_query() IS NOT NULL) EXECUTE FUNCTION outboxd.note_new_destination();

CREATE OR REPLACE TRIGGER note_new_destination AFTER INSERT ON outboxd.endpoints
    FOR EACH ROW WHEN (current_query() IS NOT NULL) EXECUTE FUNCTION outboxd.note_new_destination();

ALTER TABLE outboxd.destinations ENABLE ALWAYS TRIGGER note_resume, ENABLE ALWAYS TRIGGER note_removal;
ALTER TABLE outboxd.paused_pools ENABLE ALWAYS TRIGGER note_resume;
ALTER TABLE outboxd.flows ENABLE ALWAYS TRIGGER note_new_destination;
ALTER TABLE outboxd.endpoints ENABLE ALWAYS TRIGGER note_new_destination;
