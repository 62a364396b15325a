"""Reading the ledger: how fast a consumer catches up, and whether a query costs more as the ledger grows."""

import os
import random
import subprocess
import time
from argparse import Namespace
from pathlib import Path
from statistics import median

from .own import start_over, twin
from .postgres import scalar
from .processes import Failed, started, wait_until
from .run import PAYLOAD_SQL, Run
from .scenarios import Metrics

TIMELINE = 20
SAMPLES = 300
# Each takes a random cursor in the first half of the ledger, and must fill its page.
QUERIES = {
    "timeline": ("0, 100, aggregate_type => 'order', aggregate_id => ({cursor} % {aggregates})::text", TIMELINE),
    "page": ("{cursor}, 100", 100),
    "page by type": ("{cursor}, 100, event_types => 'rare.*'", 100),
    "page by tenant": ("{cursor}, 100, tenant_id => 'tenant' || {cursor} % 1000", 100),
}


def fill(run: Run, count: int) -> None:
    """Writes the rows as the schema's owner: publishing millions would take far longer.

    An aggregate's events, a tenant's, and those of the rare types are each spread over the whole ledger.
    """
    aggregates = count // TIMELINE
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

    def reach(goal: int) -> tuple[int, float]:
        if not wait_until(lambda: scalar(run.db, cursor) >= goal, args.limit * 3, 0.1):
            raise Failed("the consumer did not catch up")
        event_id, seconds = run.db.execute(cursor).fetchall()[0]
        return event_id, seconds

    with started([program], env=run.env, stdout=subprocess.DEVNULL):
        (first_id, first_time), (last_id, last_time) = reach(1), reach(count)
    return float((last_id - first_id) / (last_time - first_time))


def milliseconds(run: Run, count: int, name: str) -> float:
    arguments, expected = QUERIES[name]
    call = arguments.format(cursor=random.randrange(count // 2), aggregates=count // TIMELINE)
    began = time.perf_counter()
    rows = run.db.execute(f"SELECT * FROM outboxd.read_events({call})").rowcount
    took = time.perf_counter() - began
    if rows != expected:
        raise Failed(f"{name} gave {rows} rows, not {expected}")
    return 1000 * took


def ledger(run: Run, args: Namespace) -> Metrics:
    with twin(run) as other:
        sides = [(other, args.messages * 5), (run, args.messages * 50)]
        for side, count in sides:
            start_over(side, {})
            fill(side, count)
        run.pg.admin.execute("CHECKPOINT")
        metrics = {"consumer events/s": catch_up(run, args.messages * 20, args)}
        for name in QUERIES:
            pairs = [[milliseconds(side, count, name) for side, count in sides] for _ in range(SAMPLES)]
            small, large = map(median, zip(*pairs, strict=True))
            metrics |= {f"{name} ms": large, f"{name} ratio": large / small}
    return metrics
