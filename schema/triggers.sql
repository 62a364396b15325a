-- The triggers on tables. Their functions are in the files of their topics.
--
-- Replacing a trigger locks its table against writers. The triggers therefore have a file of their own, which
-- `migrate` applies only when this text has changed. The tables come in the order in which a publisher locks them.
--
-- Bulk loaders and some tools set session_replication_role = replica, under which only triggers with ENABLE ALWAYS or
-- ENABLE REPLICA fire. A logical subscriber applies its changes under that role too, but it also receives what the
-- triggers wrote at the origin. So a trigger that writes must not fire there. Such a process has no current_query().

CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outboxd.events
    FOR EACH STATEMENT EXECUTE FUNCTION outboxd.refuse_change();
ALTER TABLE outboxd.events ENABLE ALWAYS TRIGGER append_only;

-- Deferred, so that the lock in outboxd.announce is held only during the commit, however long the transaction was open.
-- PostgreSQL has no OR REPLACE for a constraint trigger.
DROP TRIGGER IF EXISTS announce ON outboxd.dispatch_queue;
CREATE CONSTRAINT TRIGGER announce AFTER INSERT ON outboxd.dispatch_queue
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION outboxd.announce_dispatch();

-- This is a trigger of its own, so that the usual publisher does not pay for its condition.
DROP TRIGGER IF EXISTS announce_as_replica ON outboxd.dispatch_queue;
CREATE CONSTRAINT TRIGGER announce_as_replica AFTER INSERT ON outboxd.dispatch_queue
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (current_query() IS NOT NULL) EXECUTE FUNCTION outboxd.announce_dispatch();
ALTER TABLE outboxd.dispatch_queue ENABLE REPLICA TRIGGER announce_as_replica;

-- Deferred, so that an awaited event counts from its commit, however long its transaction was open.
DROP TRIGGER IF EXISTS commit_awaited ON outboxd.wait_notes;
CREATE CONSTRAINT TRIGGER commit_awaited AFTER INSERT ON outboxd.wait_notes
    DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW
    WHEN (NEW.event_id IS NOT NULL
          AND (current_query() IS NOT NULL OR current_setting('session_replication_role') <> 'replica'))
    EXECUTE FUNCTION outboxd.commit_awaited();
ALTER TABLE outboxd.wait_notes ENABLE ALWAYS TRIGGER commit_awaited;

CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON outboxd.flow_run_events
    FOR EACH STATEMENT EXECUTE FUNCTION outboxd.refuse_change();
ALTER TABLE outboxd.flow_run_events ENABLE ALWAYS TRIGGER append_only;

CREATE OR REPLACE TRIGGER index_subscription BEFORE INSERT OR UPDATE ON outboxd.subscriptions
    FOR EACH ROW WHEN (current_query() IS NOT NULL) EXECUTE FUNCTION outboxd.index_subscription();
ALTER TABLE outboxd.subscriptions ENABLE ALWAYS TRIGGER index_subscription;
