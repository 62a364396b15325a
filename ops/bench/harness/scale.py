"""Scenarios for outboxd alone: what large tables, large payloads and doing nothing cost."""

import time
from argparse import Namespace

from .own import Keys, configure, drain_alternately, load, second_run, start_over
from .postgres import scalar
from .processes import Failed, cpu_seconds, peak_rss_mb
from .run import PAYLOAD_SQL, Run
from .scenarios import Metrics

HIGH_CONCURRENCY = {"concurrency": 128}
IDLE_SECONDS = 30
EVENT_TYPE = "order.eu.created"
# The globs of subscriptions that match nothing. Most of them start as EVENT_TYPE does, so they are costly to rule out.
IDLE_GLOBS = ["order.k{}.*", "order.eu.k{}", "order.eu.k{}.*", "other{}.*"]


def pools(run: Run, args: Namespace) -> Metrics:
    """The drain in one pool, and spread over all three."""
    directions = ["inbound", "change", "outbound"]
    with second_run(run) as spread:
        for side, count in (run, 1), (spread, 3):
            rules = {f"p{n}": {"direction": directions[n]} for n in range(count)}
            configure(side, dict.fromkeys(rules, "/hook"), {"concurrency": 128 // count}, **rules)
            load(side, args.messages, f"'p' || i % {count}")
        one, three = drain_alternately([run, spread], args)
    return {"one/s": one.rate, "three/s": three.rate, "%": 100 * three.rate / one.rate, "MB": three.peak_rss_mb}


def publish_seconds(run: Run) -> float:
    """How long 2,000 calls of `publish` take, ten to a transaction."""
    call = f"outboxd.publish('{EVENT_TYPE}', 'more', gen_random_uuid()::text, ({PAYLOAD_SQL})::jsonb)"
    began = time.perf_counter()
    for _ in range(200):
        run.db.execute(f"SELECT count({call}) FROM generate_series(1, 10) i")
    return time.perf_counter() - began


def load_backlog(run: Run, args: Namespace, idle_subscriptions: int) -> None:
    rules: list[Keys] = [{"name": "hook", "events": EVENT_TYPE, "webhook": "hook"}]
    for n in range(idle_subscriptions):
        glob = IDLE_GLOBS[n % len(IDLE_GLOBS)].format(n)
        rules.append({"name": f"s{n}", "events": glob, "webhook": "hook"})
    start_over(run, {"endpoints": {"hook": run.endpoint(**HIGH_CONCURRENCY)}, "subscriptions": rules})
    load(run, args.messages, f"'{EVENT_TYPE}'")


def compare_with_burden(run: Run, args: Namespace, *, extra_rows: str = "", idle_subscriptions: int = 0) -> Metrics:
    """The speed of the drain and of `publish` in a database with a burden, as shares of those in one without.

    The burden is the rows that the statement `extra_rows` inserts, or a number of subscriptions that match nothing.
    """
    with second_run(run) as burdened:
        load_backlog(run, args, idle_subscriptions=0)
        load_backlog(burdened, args, idle_subscriptions)
        burdened.db.execute("SET statement_timeout = '20min'")
        if extra_rows:
            burdened.db.execute(extra_rows)
        burdened.db.execute("VACUUM ANALYZE")
        run.db.execute("VACUUM ANALYZE")
        plain_drain, burdened_drain = drain_alternately([run, burdened], args, is_exact=False)
        plain_seconds = 0.0
        burdened_seconds = 0.0
        for _ in range(5):
            plain_seconds += publish_seconds(run)
            burdened_seconds += publish_seconds(burdened)
    return {
        "drain %": 100 * burdened_drain.rate / plain_drain.rate,
        "publish %": 100 * plain_seconds / burdened_seconds,
        "MB": burdened_drain.peak_rss_mb,
    }


def copy_queue(times: int, due: str, tenant: str = "tenant") -> str:
    """A statement that adds copies of the queue's rows. Publishing millions of events would take far longer."""
    return f"""
        INSERT INTO outboxd.dispatch_queue (event_id, subscription_id, dispatch_type, target, destination, pool, tenant,
                                            status, next_attempt_at, max_attempts, size_bytes)
        SELECT event_id, subscription_id, dispatch_type, target, destination, pool, {tenant},
               status, {due}, max_attempts, size_bytes
        FROM outboxd.dispatch_queue, generate_series(1, {times})"""


def backlog(run: Run, args: Namespace) -> Metrics:
    """The cost of a backlog that is ten times as large."""
    return compare_with_burden(run, args, extra_rows=copy_queue(9, due="now()"))


def future(run: Run, args: Namespace) -> Metrics:
    """The cost of ten times as many rows that are due in a day or two, spread over 1,000 tenants."""
    copies = copy_queue(10, due="now() + (1 + random()) * interval '1 day'", tenant="event_id % 1000")
    return compare_with_burden(run, args, extra_rows=copies)


def finished(run: Run, args: Namespace) -> Metrics:
    """The cost of a history that is fifty times as large as the backlog."""
    history = """
        INSERT INTO outboxd.dispatch_history
        SELECT -row_number() OVER (), event_id, subscription_id, created_at, now(), next_attempt_at, uid, 1,
               max_attempts, 'sent', pool, destination, tenant, dispatch_type, target, NULL, NULL, '{"status": 200}'
        FROM outboxd.dispatch_queue, generate_series(1, 50)"""
    return compare_with_burden(run, args, extra_rows=history)


def subscriptions(run: Run, args: Namespace) -> Metrics:
    """The cost of 10,000 subscriptions that match nothing."""
    return compare_with_burden(run, args, idle_subscriptions=10_000)


def large(run: Run, args: Namespace) -> Metrics:
    """A worker's peak memory with backlogs of payloads of almost 4 MiB."""
    metrics = {}
    for count in 100, 400, 1200:
        configure(run, {"hook": "/slow"}, HIGH_CONCURRENCY)
        for n in range(count):
            run.db.execute(f"SELECT outboxd.publish('hook', 'a', '{n}', jsonb_build_object('a', repeat('x', 4190000)))")
        with run.worker() as worker:
            if not run.wait_for_deliveries(count, args.limit * 12):
                raise Failed("the large payloads did not arrive")
            metrics[f"MB with {count}"] = peak_rss_mb(worker)
    return metrics


def idle(run: Run, _: Namespace) -> Metrics:
    """An idle worker. Each of its queries is a transaction, so the server's count of transactions counts them."""
    commits = f"SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = '{run.db.info.dbname}'"
    with run.worker() as worker:
        run.warm_up()
        time.sleep(15)
        cpu_before = cpu_seconds(worker)
        queries_before = scalar(run.pg.admin, commits)
        time.sleep(IDLE_SECONDS)
        cpu = cpu_seconds(worker) - cpu_before
        queries = scalar(run.pg.admin, commits) - queries_before
    return {"% of a core": 100 * cpu / IDLE_SECONDS, "queries/s": queries / IDLE_SECONDS}


SCALE_SCENARIOS = {
    scenario.__name__: scenario for scenario in (pools, backlog, finished, future, subscriptions, large, idle)
}
