"""Reading the ledger: how fast a consumer catches up, and whether a query costs more as the ledger grows."""

import os
import random
import subprocess
import time
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .own import second_run, start_over
from .postgres import scalar
from .processes import Failed, started, wait_until
from .run import PAYLOAD_SQL, Run
from .scenarios import Metrics

EVENTS_PER_AGGREGATE = 20
SAMPLES = 300


@dataclass
class Query:
    # The arguments of read_events. {cursor} is a random event id in the first half of the ledger.
    arguments: str
    expected_rows: int


QUERIES = {
    "timeline": Query(
        "0, 100, aggregate_type => 'order', aggregate_id => ({cursor} % {aggregates})::text", EVENTS_PER_AGGREGATE
    ),
    "page": Query("{cursor}, 100", 100),
    "page by type": Query("{cursor}, 100, event_types => 'rare.*'", 100),
    "page by tenant": Query("{cursor}, 100, tenant_id => 'tenant' || {cursor} % 1000", 100),
}


@dataclass
class Checkpoint:
    """Where a consumer's cursor was, and when it got there."""

    event_id: int
    epoch_seconds: float


def fill(run: Run, count: int) -> None:
    """Inserts `count` events directly, as the schema's owner. Publishing millions would take far longer.

    An aggregate's events, a tenant's, and those of the rare types are each spread over the whole ledger.
    """
    aggregates = count // EVENTS_PER_AGGREGATE
    run.db.execute("SET statement_timeout = '20min'")
    run.db.execute(f"""
        INSERT INTO outboxd.events
        SELECT i, outboxd.new_uid(1700000000000000 + i * 1000),
               CASE WHEN i % 1000 = 0 THEN 'rare.' ELSE 'order.' END || i % 7, 1,
               'order', (i - 1) % {aggregates}, (i - 1) / {aggregates} + 1, 'tenant' || i % 1000, 'domain', 'change',
               'events_change', 'system', 'system', NULL, '{{}}', NULL, gen_random_uuid(), NULL, NULL, NULL, NULL,
               {PAYLOAD_SQL}, '{{}}', at, at, 310, 0
        FROM generate_series(1::bigint, {count}) i, LATERAL (SELECT now() - ({count} - i) * interval '1 ms' AS at) t;
        SELECT setval('outboxd.event_ids', {count})""")
    run.db.execute("VACUUM ANALYZE outboxd.events")


def catch_up(run: Run, count: int, args: Namespace) -> float:
    """The rate of examples/consumer.rs, which parses each payload, from its first checkpoint to `count` events."""
    program = Path(os.environ["OUTBOXD"]).with_name("examples") / "consumer"
    cursor = (
        "SELECT coalesce(max(last_event_id), 0), date_part('epoch', max(advanced_at)) FROM outboxd.event_drain_state"
    )

    def wait_for_cursor(goal: int) -> Checkpoint:
        if not wait_until(lambda: scalar(run.db, cursor) >= goal, args.limit * 3, step=0.1):
            raise Failed("the consumer did not catch up")
        event_id, epoch_seconds = run.db.execute(cursor).fetchall()[0]
        return Checkpoint(event_id, epoch_seconds)

    with started([program], env=run.env, stdout=subprocess.DEVNULL):
        first = wait_for_cursor(1)
        last = wait_for_cursor(count)
    return (last.event_id - first.event_id) / (last.epoch_seconds - first.epoch_seconds)


def milliseconds(run: Run, count: int, name: str) -> float:
    """Times one call of the query `name`, on a ledger of `count` events."""
    query = QUERIES[name]
    arguments = query.arguments.format(cursor=random.randrange(count // 2), aggregates=count // EVENTS_PER_AGGREGATE)
    began = time.perf_counter()
    rows = run.db.execute(f"SELECT * FROM outboxd.read_events({arguments})").rowcount
    took = time.perf_counter() - began
    if rows != query.expected_rows:
        raise Failed(f"{name} gave {rows} rows, not {query.expected_rows}")
    return 1000 * took


def ledger(run: Run, args: Namespace) -> Metrics:
    """Each query's time on a large ledger, and as a ratio to its time on a ledger of a tenth the size."""
    small_count = args.messages * 5
    large_count = args.messages * 50
    with second_run(run) as small:
        start_over(small, {})
        fill(small, small_count)
        start_over(run, {})
        fill(run, large_count)
        run.pg.admin.execute("CHECKPOINT")
        metrics = {"consumer events/s": catch_up(run, args.messages * 20, args)}
        for name in QUERIES:
            on_small = []
            on_large = []
            for _ in range(SAMPLES):
                on_small.append(milliseconds(small, small_count, name))
                on_large.append(milliseconds(run, large_count, name))
            metrics[f"{name} ms"] = median(on_large)
            metrics[f"{name} ratio"] = median(on_large) / median(on_small)
    return metrics
