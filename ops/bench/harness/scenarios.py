"""The scenarios that every contender runs. Each gives {metric: number}, or None where it does not apply."""

import time
from argparse import Namespace

from .postgres import pgbench
from .processes import Failed, cpu_seconds, peak_rss_mb
from .run import SLOW_CONCURRENCY, Run
from .sink import Stats, arrival_seconds

LATENCY_RATE = 200
# How long the sink's /slow takes to answer.
SLOW_SECONDS = 0.1
Metrics = dict[str, float]


def check_distinct(stats: Stats, count: int) -> None:
    if stats["distinct"] != count:
        raise Failed(f"{stats['distinct']} distinct messages arrived, not {count}")


def drain(run: Run, args: Namespace) -> Metrics | None:
    """How fast a worker delivers a backlog, and what that costs."""
    count = args.messages
    wal_empty = run.pg.wal_bytes()
    run.preload(count)
    wal_loaded = run.pg.wal_bytes()
    pg_cpu_before = cpu_seconds(run.pg.process)
    with run.worker() as worker:
        finished = run.wait_for_deliveries(count, args.limit)
        polling_cpu = run.wait_until_recorded() if finished else 0
        stats = run.sink.stats()
        worker_cpu = cpu_seconds(worker)
        rss = peak_rss_mb(worker)
        pg_cpu = cpu_seconds(run.pg.process) - pg_cpu_before - polling_cpu
        wal_end = run.pg.wal_bytes()
    if finished:
        check_distinct(stats, count)
    done = stats["distinct"]
    return {
        "deliveries/s": done / arrival_seconds(stats),
        "worker cpu-s/100k": worker_cpu * 1e5 / done,
        "postgres cpu-s/100k": pg_cpu * 1e5 / done,
        "peak rss MB": rss,
        "enqueue wal B/msg": (wal_loaded - wal_empty) / count,
        "deliver wal B/msg": (wal_end - wal_loaded) / done,
        "duplicates": stats["requests"] - done,
        "undelivered": count - done,
    }


def commit_steadily(run: Run, statement: str, args: Namespace) -> Metrics:
    """Runs a statement that enqueues one message, LATENCY_RATE times a second, and times the arrivals."""
    count = LATENCY_RATE * args.seconds
    run.sink.reset()
    run.db.execute(f"PREPARE enqueue AS {statement}", prepare=False)
    start = time.monotonic()
    for n in range(count):
        time.sleep(max(0, start + n / LATENCY_RATE - time.monotonic()))
        run.db.execute("EXECUTE enqueue", prepare=False)
    rate = count / (time.monotonic() - start)
    run.db.execute("DEALLOCATE enqueue", prepare=False)
    run.wait_for_deliveries(count, args.limit)
    stats = run.sink.stats()
    check_distinct(stats, count)
    if stats["latency_samples"] != count:
        raise Failed("some bodies had no sent_us")
    return {"p50 ms": stats["p50_us"] / 1000, "p99 ms": stats["p99_us"] / 1000, "commits/s": rate}


def latency(run: Run, args: Namespace) -> Metrics | None:
    """The time from enqueueing to arrival, at a steady rate."""
    if not run.sql:
        return None
    with run.worker():
        run.warm_up()
        return commit_steadily(run, run.enqueue_sql(1), args)


def slow(run: Run, args: Namespace) -> Metrics | None:
    """The drain to a receiver that takes SLOW_SECONDS for each request."""
    count = args.slow_messages
    run.preload(count)
    with run.worker():
        finished = run.wait_for_deliveries(count, args.limit)
        if finished:
            run.wait_until_recorded()
        stats = run.sink.stats()
    time.sleep(2 * SLOW_SECONDS)  # let the sink finish the requests that it still holds
    if finished:
        check_distinct(stats, count)
    if stats["peak_slow_in_flight"] > SLOW_CONCURRENCY:
        raise Failed(f"{stats['peak_slow_in_flight']} requests in flight, over the limit of {SLOW_CONCURRENCY}")
    return {
        "deliveries/s": stats["distinct"] / (arrival_seconds(stats) + SLOW_SECONDS),
        "peak in flight": stats["peak_slow_in_flight"],
        "undelivered": count - stats["distinct"],
    }


def enqueue(run: Run, args: Namespace) -> Metrics | None:
    """How many transactions a second enqueue a message each, from 8 clients, while a worker delivers."""
    if not run.sql:
        return None
    # Prepared by hand: pgbench's own prepared mode would take a ":word" inside a string for a variable.
    script = run.scratch / "enqueue.sql"
    script.write_text(
        f"\\if :unprepared\nPREPARE enqueue AS {run.enqueue_sql(1)};\n\\set unprepared 0\n\\endif\n"
        "BEGIN;\nEXECUTE enqueue;\nCOMMIT;\n"
    )
    options = f"-n -c 8 -j 1 -T {args.seconds} -D unprepared=1"
    with run.worker():
        run.warm_up()
        tps = pgbench(options, script, run.env["DATABASE_URL"], timeout=args.seconds + 60)
        run.check_worker_is_alive()
        stats = run.sink.stats()
    return {"tps": tps, "deliveries/s meanwhile": stats["distinct"] / args.seconds}


PEER_SCENARIOS = {scenario.__name__: scenario for scenario in (drain, latency, slow, enqueue)}
