"""Scenarios for outboxd alone: what hanging destinations, large tenants, order and limits cost other work.

Where a figure is a ratio, both of its sides are measured in the same scenario, one after the other. The side
that goes first changes each round.
"""

import itertools
import json
import time
from argparse import Namespace
from typing import Any

from .processes import Failed, peak_rss_mb
from .run import PAYLOAD_SQL, PRELOAD_BATCH, Run
from .scenarios import Metrics, check_distinct, commit_steadily, span

Keys = dict[str, Any]


def configure(run: Run, paths: dict[str, str], endpoint: Keys | None = None, **subscriptions: Keys) -> None:
    """Starts over, with an endpoint for each of the sink's `paths` that gets the event type of its name."""
    secret = run.env["WEBHOOK_SECRET"]
    config = {
        "endpoints": {
            name: {"url": run.sink.url + path, "secret": secret, **(endpoint or {})} for name, path in paths.items()
        },
        "subscriptions": [
            {"name": name, "events": name, "webhook": name, **subscriptions.get(name, {})} for name in paths
        ],
    }
    file = run.scratch / "outboxd.yaml"
    file.write_text(json.dumps(config))
    run.env["OUTBOXD_CONFIG"] = str(file)
    run.db.execute("DROP SCHEMA outboxd CASCADE")
    run.verb("setup")
    run.sink.reset()


def events(first: int, last: int, event_type: str, aggregate: str = "i", tenant: str = "NULL") -> str:
    """A statement that publishes messages `first` to `last`. The other arguments are SQL over `i`."""
    return f"""SELECT count(*) FROM outboxd.publish_many((
        SELECT jsonb_agg(jsonb_build_object('event_type', {event_type}, 'aggregate_type', {event_type},
                         'aggregate_id', {aggregate}, 'tenant_id', {tenant}, 'payload', {PAYLOAD_SQL}))
        FROM generate_series({first}, {last}) i))"""


def load(run: Run, count: int, event_type: str, aggregate: str = "i", tenant: str = "NULL") -> None:
    for done in range(0, count, PRELOAD_BATCH):
        run.db.execute(events(done + 1, min(done + PRELOAD_BATCH, count), event_type, aggregate, tenant))
    run.analyze()


def drain_rate(run: Run, count: int, args: Namespace) -> tuple[float, float]:
    """Deliveries a second, and the worker's peak memory."""
    run.pg.admin.execute("CHECKPOINT")
    with run.worker() as worker:
        run.delivered(count, 3 * args.limit)
        stats, memory = run.sink.stats(), peak_rss_mb(worker)
    check_distinct(stats, count)
    return count / span(stats), memory


def sides(usual: int, burdened: int, args: Namespace) -> tuple[int, int]:
    return (usual, burdened) if args.turn % 2 else (burdened, usual)


def hanging(run: Run, args: Namespace) -> Metrics:
    """The latency of two healthy endpoints, one in another pool, before and while 50 endpoints hang."""
    paths = {"same": "/hook", "other": "/hook"} | {f"stuck{n}": "/hang" for n in range(50)}
    configure(run, paths, other={"direction": "change"})

    def p99(name: str) -> float:
        publish = f"SELECT outboxd.publish('{name}', 't', gen_random_uuid()::text, ({PAYLOAD_SQL})::jsonb) FROM generate_series(1, 1) i"
        return commit_steadily(run, publish, args)["p99 ms"]

    with run.worker():
        run.db.execute(events(1, 200, "'other'"))
        run.delivered(200, args.limit)
        calm = p99("other")
        load(run, 50_000, "'stuck' || i % 50")
        # Together these span the first timeouts, at 15 s, and the refilling of the slots.
        return {
            "calm p99 ms": calm,
            "same pool p99 ms": max(p99("same"), p99("same")),
            "other pool p99 ms": p99("other"),
        }


def tenants(run: Run, args: Namespace) -> Metrics:
    """How long 10 messages take behind another tenant's 200,000, at a destination that takes 100 ms."""
    configure(run, {"shared": "/slow"})
    load(run, 200_000, "'shared'", tenant="'large'")
    waiting = "SELECT count(*) FROM outboxd.outbox_dispatches WHERE event_id > 200000 AND status <> 'sent'"
    with run.worker():
        run.delivered(1000, args.limit)
        start = time.monotonic()
        run.db.execute(events(1, 10, "'shared'", "-i", "'small'"))
        while run.db.execute(waiting).fetchall() != [(0,)]:
            if time.monotonic() > start + args.limit:
                raise Failed("the small tenant's messages did not arrive")
            time.sleep(0.005)
        seconds = time.monotonic() - start
    time.sleep(0.2)  # for the sink to finish the requests that it still holds
    return {"all 10 recorded as sent, ms": seconds * 1000}


def stuck_keys(run: Run, args: Namespace) -> Metrics:
    """The drain of other work, alone and with 100,000 rows behind two failing keys in the same pool."""
    rates = {}
    for stuck in sides(0, 100_000, args):
        configure(run, {"stuck": "/fail", "other": "/hook"}, {"concurrency": 128}, stuck={"ordered": True})
        load(run, stuck, "'stuck'", "i % 2")
        load(run, args.messages, "'other'")
        rates[stuck] = drain_rate(run, args.messages, args)[0]
    return {"alone/s": rates[0], "beside stuck keys/s": rates[100_000], "%": 100 * rates[100_000] / rates[0]}


def destinations(run: Run, args: Namespace) -> Metrics:
    """The drain to one destination, and to 10,000."""
    results = {}
    for count in sides(1, 10_000, args):
        configure(run, {f"d{n}": "/hook" for n in range(count)}, {"concurrency": 128})
        load(run, args.messages, f"'d' || i % {count}")
        results[count] = drain_rate(run, args.messages, args)
    (one, _), (many, memory) = results[1], results[10_000]
    return {"one/s": one, "10,000/s": many, "%": 100 * many / one, "peak rss MB": memory}


def ordered(run: Run, args: Namespace) -> Metrics:
    """The drain of messages on 10,000 aggregates, unordered and ordered."""
    rates = {}
    for is_ordered in sides(False, True, args):
        configure(run, {"orders": "/hook"}, {"concurrency": 128}, orders={"ordered": is_ordered})
        load(run, args.messages, "'orders'", "i % 10000")
        rates[is_ordered] = drain_rate(run, args.messages, args)[0]
    return {"unordered/s": rates[0], "ordered/s": rates[1], "%": 100 * rates[1] / rates[0]}


def rate(run: Run, args: Namespace) -> Metrics:
    """What the receiver sees of three workers under `rate: 200/s`: on average, and in each whole second."""
    configure(run, {"limited": "/hook"}, {"rate": "200/s"})
    load(run, 400 * args.seconds, "'limited'")
    with run.worker(), run.worker(), run.worker():
        run.delivered(1, args.limit)
        start, counts = time.monotonic(), []
        for second in range(args.seconds + 1):
            time.sleep(max(0, start + second - time.monotonic()))
            counts.append(run.sink.count())
        stats = run.sink.stats()
    each = [after - before for before, after in itertools.pairwise(counts)]
    return {"average/s": (stats["requests"] - 1) / span(stats), "least in a second": min(each), "most": max(each)}


OWN_SCENARIOS = {
    scenario.__name__: scenario for scenario in (hanging, tenants, stuck_keys, destinations, ordered, rate)
}
