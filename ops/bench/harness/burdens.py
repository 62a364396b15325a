"""The rows that wait, hang or are held back, while healthy traffic is measured beside them."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import psycopg

from .bulk import DISPATCH_CHANGES, copy_rows, event_changes, repeat_backlog, reserve_ids
from .installation import Installation
from .own import Keys, events
from .postgres import scalar
from .processes import Failed, wait_until
from .run import Run
from .tenants import Tenants, tenant_name, tenant_name_sql

WAITING_TENANTS = 100_000
HANGING_ENDPOINTS = 5000
ROWS_PER_HANGING_ENDPOINT = 100
# The backlog behind a rate, and the one behind failing keys, each have this many events with this many rows each.
HELD_BACK_EVENTS = 1000
ROWS_PER_HELD_BACK_EVENT = 1000

WAIT = {"event": "paid", "match": {"n": "{{ payload.n }}"}, "timeout": "30d"}
WAITING_FLOW = {"name": "waits", "steps": [{"id": "paid", "wait_for": WAIT}]}
# The direction puts the runs' timers in the same pool as the healthy webhooks.
WAITING_FLOW_SUBSCRIPTION = {"name": "waits", "events": "waits", "flow": "waits", "direction": "outbound"}
# The sink's group for the endpoint that has a rate.
LIMITED = "limited"


def add_rows_due_tomorrow(side: Installation) -> None:
    """Each tenant gets one row, for an endpoint of its own."""
    tenants = Tenants(side, "tomorrow", side.scaled(WAITING_TENANTS), delay="1 day")
    tenants.publish_backlog(tenants.count)


def add_hanging_endpoints(side: Installation, path: str) -> Tenants:
    tenants = Tenants(side, "hanging", side.scaled(HANGING_ENDPOINTS), path)
    tenants.publish_backlog(tenants.count)
    repeat_backlog(side.db, tenants.backlog, ROWS_PER_HANGING_ENDPOINT)
    return tenants


def held_back_config(run: Run) -> Keys:
    """What `adding_held_back_rows` needs. Only an endpoint of the configuration can have a rate."""
    return {
        "endpoints": {
            "limited": run.endpoint(url=f"{run.sink.url}/group/{LIMITED}", rate="50/s"),
            "failing": run.endpoint(url=f"{run.sink.url}/fail"),
        },
        "subscriptions": [
            {"name": "limited", "events": "limited", "webhook": "limited"},
            {"name": "failing", "events": "failing", "webhook": "failing", "ordered": True},
        ],
    }


@contextlib.contextmanager
def adding_held_back_rows(side: Installation) -> Iterator[None]:
    """One tenant's rows wait for a rate. Another's are ordered, and the head of each of their keys fails.

    To save time, the rows are copied on other connections while the caller's block runs.
    """

    def repeat(name: str) -> None:
        with psycopg.connect(side.run.env["DATABASE_URL"], autocommit=True) as db:
            repeat_backlog(db, f"destination = 'webhook:{name}'", ROWS_PER_HELD_BACK_EVENT)

    names = ["limited", "failing"]
    for name in names:
        side.db.execute(events(1, side.scaled(HELD_BACK_EVENTS), f"'{name}'", tenant=f"'{name}'"))
    with ThreadPoolExecutor() as threads:
        copies = [threads.submit(repeat, name) for name in names]
        yield
        for copy in copies:
            copy.result()


def add_waiting_runs(side: Installation) -> None:
    """Each tenant gets one run of WAITING_FLOW. This starts a worker, so it must come before rows that are due."""
    publish = """SELECT outboxd.publish('waits', 'waits', '0', '{"n": 0}', tenant_id => %s)"""
    side.db.execute(publish, [tenant_name("runs", 0)])
    is_waiting = """SELECT EXISTS (SELECT FROM outboxd.run_summary WHERE status = 'waiting')
                           AND NOT EXISTS (SELECT FROM outboxd.wait_notes)"""
    with side.worker():
        if not wait_until(lambda: scalar(side.db, is_waiting), side.args.limit):
            raise Failed("the first run did not begin to wait")
    copy_only_run(side, side.scaled(WAITING_TENANTS) - 1)


def copy_only_run(side: Installation, times: int) -> None:
    """Copies every row of the only run in the database, each time for another tenant and another awaited value."""

    def copy(table: str, changes: dict[str, str], where: str = "true") -> None:
        copy_rows(side.db, table, where, times, changes, owner=tenant_name_sql("runs", "i"))

    # A run has two events: the one that started it, and workflow.run_started. It also has two dispatches: the one
    # that started it, whose id is the run's, and its timer.
    reserve_ids(side.db, "event_ids", 2 * times)
    reserve_ids(side.db, "dispatch_queue_id_seq", 2 * times)
    event_id = "event_id + 2 * i"
    run_id = "run_id + 2 * i"
    ids = {"event_id": event_id, "run_id": run_id}

    copy("aggregates", {"aggregate_id": "i"}, "aggregate_type = 'waits'")
    copy("events", event_changes(event_id, "i", "jsonb_build_object('n', i)"), "event_type = 'waits'")
    run_aggregate = "(aggregate_id::bigint + 2 * i)::text"
    copy("aggregates", {"aggregate_id": run_aggregate}, "aggregate_type = 'workflow_run'")
    started = event_changes(event_id, run_aggregate, f"payload || jsonb_build_object('run_id', {run_aggregate})")
    copy("events", started | {"causation_id": "causation_id + 2 * i"}, "event_type = 'workflow.run_started'")

    dispatch = {"id": "id + 2 * i", "event_id": event_id, "tenant": "owner"}
    result = "jsonb_build_object('run_id', (id + 2 * i)::text)"
    copy("dispatch_history", dispatch | {"uid": "gen_random_uuid()", "result": result}, "destination = 'flow:waits'")
    copy("dispatch_queue", DISPATCH_CHANGES | dispatch | ids, "destination = 'flow:waits'")

    copy("flow_runs", ids | {"tenant": "owner"})
    copy("run_summary", ids | {"tenant_id": "owner"})
    origin = "jsonb_build_object('event_id', (payload ->> 'event_id')::bigint + 2 * i, 'tenant_id', owner)"
    record = f"CASE kind WHEN 'RUN_STARTED' THEN payload || {origin} ELSE payload END"
    copy("flow_run_events", {"run_id": run_id, "payload": record})
    digest = "outboxd.wait_digest('paid', (SELECT paths FROM outboxd.wait_shapes), jsonb_build_array(i))"
    copy("flow_waits", {"run_id": run_id, "tenant": "owner", "digest": digest, "taken": "ARRAY[taken[1] + 2 * i]"})
