-- The triggers on tables. Their functions are in the files of their topics.
--
-- Replacing a trigger locks its table against writers. The triggers therefore have a file of their own, which
-- `migrate` applies only when this text has changed. The tables come in the order in which a publisher locks them.

-- ENABLE ALWAYS makes a trigger fire under session_replication_role = replica too.
CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outboxd.events
    FOR EACH STATEMENT EXECUTE FUNCTION outboxd.refuse_change();
ALTER TABLE outboxd.events ENABLE ALWAYS TRIGGER append_only;

-- Deferred, so that the lock in outboxd.announce is held only during the commit, however long the transaction was open.
-- PostgreSQL has no OR REPLACE for a constraint trigger.
DROP TRIGGER IF EXISTS announce ON outboxd.dispatch_queue;
CREATE CONSTRAINT TRIGGER announce AFTER INSERT ON outboxd.dispatch_queue
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION outboxd.announce_dispatch();

-- Deferred, so that an awaited event counts from its commit, however long its transaction was open.
DROP TRIGGER IF EXISTS commit_awaited ON outboxd.wait_notes;
CREATE CONSTRAINT TRIGGER commit_awaited AFTER INSERT ON outboxd.wait_notes
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.event_id IS NOT NULL) EXECUTE FUNCTION outboxd.commit_awaited();

CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outboxd.flow_run_events
    FOR EACH STATEMENT EXECUTE FUNCTION outboxd.refuse_change();
ALTER TABLE outboxd.flow_run_events ENABLE ALWAYS TRIGGER append_only;

CREATE OR REPLACE TRIGGER index_subscription BEFORE INSERT OR UPDATE ON outboxd.subscriptions
    FOR EACH ROW EXECUTE FUNCTION outboxd.index_subscription();
