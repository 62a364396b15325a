"""Scenarios for outboxd alone: what large tenants, order and limits cost other work.

Where a figure is a ratio, its two sides have a database each and are drained alternately.
"""

import itertools
import time
from argparse import Namespace

from .own import configure, drain_alternately, events, load, second_run
from .postgres import scalar
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics
from .sink import arrival_seconds


def tenants(run: Run, args: Namespace) -> Metrics:
    """How long 10 messages take behind another tenant's 200,000, at a destination that takes 100 ms."""
    configure(run, {"shared": "/slow"})
    load(run, 200_000, "'shared'", tenant="'large'")
    waiting = "SELECT count(*) FROM outboxd.outbox_dispatches WHERE event_id > 200000 AND status <> 'sent'"
    with run.worker():
        run.wait_for_deliveries(1000, args.limit)
        start = time.monotonic()
        run.db.execute(events(1, 10, "'shared'", aggregate="-i", tenant="'small'"))
        if not wait_until(lambda: scalar(run.db, waiting) == 0, args.limit, step=0.005):
            raise Failed("the small tenant's messages did not arrive")
        seconds = time.monotonic() - start
    time.sleep(0.2)  # for the sink to finish the requests that it still holds
    return {"all 10 recorded as sent, ms": seconds * 1000}


def stuck_keys(run: Run, args: Namespace) -> Metrics:
    """The drain of other work, alone and with 100,000 rows behind two failing keys in the same pool."""
    with second_run(run) as burdened:
        for side, stuck in (run, 0), (burdened, 100_000):
            configure(side, {"stuck": "/fail", "other": "/hook"}, {"concurrency": 128}, stuck={"ordered": True})
            load(side, stuck, "'stuck'", aggregate="i % 2")
            load(side, args.messages, "'other'")
        alone, beside = drain_alternately([run, burdened], args)
    return {"alone/s": alone.rate, "beside stuck keys/s": beside.rate, "%": 100 * beside.rate / alone.rate}


def destinations(run: Run, args: Namespace) -> Metrics:
    """The drain to one destination, and to 10,000."""
    with second_run(run) as spread:
        for side, count in (run, 1), (spread, 10_000):
            configure(side, {f"d{n}": "/hook" for n in range(count)}, {"concurrency": 128})
            load(side, args.messages, f"'d' || i % {count}")
        one, many = drain_alternately([run, spread], args)
    return {"one/s": one.rate, "10,000/s": many.rate, "%": 100 * many.rate / one.rate, "peak rss MB": many.peak_rss_mb}


def ordered(run: Run, args: Namespace) -> Metrics:
    """The drain of messages on 10,000 aggregates, unordered and ordered."""
    with second_run(run) as in_order:
        for side, is_ordered in (run, False), (in_order, True):
            configure(side, {"orders": "/hook"}, {"concurrency": 128}, orders={"ordered": is_ordered})
            load(side, args.messages, "'orders'", aggregate="i % 10000")
        free, keyed = drain_alternately([run, in_order], args)
    return {"unordered/s": free.rate, "ordered/s": keyed.rate, "%": 100 * keyed.rate / free.rate}


def rate(run: Run, args: Namespace) -> Metrics:
    """What the receiver sees of three workers under `rate: 200/s`: on average, and in each whole second."""
    configure(run, {"limited": "/hook"}, {"rate": "200/s"})
    load(run, 400 * args.seconds, "'limited'")
    with run.worker(), run.worker(), run.worker():
        run.wait_for_deliveries(1, args.limit)
        start = time.monotonic()
        counts = []
        for second in range(args.seconds + 1):
            time.sleep(max(0, start + second - time.monotonic()))
            counts.append(run.sink.count())
        stats = run.sink.stats()
    per_second = [after - before for before, after in itertools.pairwise(counts)]
    average = (stats["requests"] - 1) / arrival_seconds(stats)
    return {"average/s": average, "least in a second": min(per_second), "most": max(per_second)}


ISOLATION_SCENARIOS = {scenario.__name__: scenario for scenario in (tenants, stuck_keys, destinations, ordered, rate)}
