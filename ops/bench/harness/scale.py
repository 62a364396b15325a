"""Scenarios for outboxd alone: what large tables, old snapshots, large payloads and doing nothing cost."""

import time
from argparse import Namespace
from collections.abc import Callable

import psycopg

from .own import Keys, configure, drain_in_turns, load, start_over, twin
from .postgres import scalar
from .processes import Failed, cpu_seconds, peak_rss_mb
from .run import PAYLOAD_SQL, Run
from .scenarios import Metrics

WIDE = {"concurrency": 128}
IDLE_SECONDS = 30
TYPE = "order.eu.created"
# None matches TYPE, though most start as it does.
IDLE_GLOBS = ["order.k{}.*", "order.eu.k{}", "order.eu.k{}.*", "other{}.*"]


def pools(run: Run, args: Namespace) -> Metrics:
    """The drain in one pool, and spread over all three."""
    directions = ["inbound", "change", "outbound"]
    with twin(run) as spread:
        for side, count in (run, 1), (spread, 3):
            rules = {f"p{n}": {"direction": directions[n]} for n in range(count)}
            configure(side, dict.fromkeys(rules, "/hook"), {"concurrency": 128 // count}, **rules)
            load(side, args.messages, f"'p' || i % {count}")
        one, three = drain_in_turns([run, spread], args)
    return {"one/s": one.rate, "three/s": three.rate, "%": 100 * three.rate / one.rate, "MB": three.peak_rss_mb}


def snapshot(run: Run, args: Namespace) -> Metrics:
    """The last tenth of a long drain, with a snapshot held open from before its start, and without."""
    count, tenth = args.messages * 5, args.messages // 2
    with twin(run) as held, psycopg.connect(held.env["DATABASE_URL"]) as old:
        for side in run, held:
            configure(side, {"hook": "/hook"}, WIDE)
            load(side, count, "'hook'")
        old.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        old.execute("SELECT 1")
        megabytes = 0.0
        for side in run, held:
            side.sink.reset()
            with side.worker() as worker:
                if not side.delivered(count - tenth, args.limit * 10, 0.01):
                    raise Failed("the backlog did not drain")
                megabytes = max(megabytes, peak_rss_mb(worker))
        # Each worker has sent a little more than it was waited for.
        last_tenth = Namespace(**vars(args) | {"messages": tenth * 9 // 10})
        without, within = drain_in_turns([run, held], last_tenth, is_exact=False)
    return {"without/s": without.rate, "held/s": within.rate, "%": 100 * within.rate / without.rate, "MB": megabytes}


def publish_seconds(run: Run) -> float:
    """For 2,000 calls of `publish`, ten to a transaction."""
    call = f"outboxd.publish('{TYPE}', 'more', gen_random_uuid()::text, ({PAYLOAD_SQL})::jsonb)"
    began = time.perf_counter()
    for _ in range(200):
        run.db.execute(f"SELECT count({call}) FROM generate_series(1, 10) i")
    return time.perf_counter() - began


def beside(run: Run, args: Namespace, burden: Callable[[Run], object], idle_subscriptions: int = 0) -> Metrics:
    """The drain and `publish` in a database with a burden, as shares of those in one without."""
    with twin(run) as burdened:
        for side, extra in (run, 0), (burdened, idle_subscriptions):
            hook = {"url": side.env["SINK_URL"], "secret": side.env["WEBHOOK_SECRET"], **WIDE}
            rules: list[Keys] = [{"name": "hook", "events": TYPE, "webhook": "hook"}]
            rules += [{"name": f"s{n}", "events": IDLE_GLOBS[n % 4].format(n), "webhook": "hook"} for n in range(extra)]
            start_over(side, {"endpoints": {"hook": hook}, "subscriptions": rules})
            load(side, args.messages, f"'{TYPE}'")
        burdened.db.execute("SET statement_timeout = '20min'")
        burden(burdened)
        burdened.db.execute("VACUUM ANALYZE")
        run.db.execute("VACUUM ANALYZE")
        plain, loaded = drain_in_turns([run, burdened], args, is_exact=False)
        turns = [(publish_seconds(run), publish_seconds(burdened)) for _ in range(5)]
    without, within = map(sum, zip(*turns, strict=True))
    return {"drain %": 100 * loaded.rate / plain.rate, "publish %": 100 * without / within, "MB": loaded.peak_rss_mb}


def copies(run: Run, times: int, due: str, tenant: str = "tenant") -> None:
    """More rows for the same events, as publishing millions would take far longer."""
    run.db.execute(f"""
        INSERT INTO outboxd.dispatch_queue (event_id, subscription_id, dispatch_type, target, destination, pool, tenant,
                                            status, next_attempt_at, max_attempts, size_bytes)
        SELECT event_id, subscription_id, dispatch_type, target, destination, pool, {tenant}, status, {due}, max_attempts, size_bytes
        FROM outboxd.dispatch_queue, generate_series(1, {times})""")


def backlog(run: Run, args: Namespace) -> Metrics:
    return beside(run, args, lambda side: copies(side, 9, "now()"))


def future(run: Run, args: Namespace) -> Metrics:
    return beside(
        run, args, lambda side: copies(side, 10, "now() + (1 + random()) * interval '1 day'", "event_id % 1000")
    )


def finished(run: Run, args: Namespace) -> Metrics:
    history = """
        INSERT INTO outboxd.dispatch_history
        SELECT -row_number() OVER (), event_id, subscription_id, created_at, now(), next_attempt_at, uid, 1, max_attempts, 'sent',
               pool, destination, tenant, dispatch_type, target, NULL, NULL, '{"status": 200}'
        FROM outboxd.dispatch_queue, generate_series(1, 50)"""
    return beside(run, args, lambda side: side.db.execute(history))


def subscriptions(run: Run, args: Namespace) -> Metrics:
    return beside(run, args, lambda _: None, 10_000)


def large(run: Run, args: Namespace) -> Metrics:
    """A worker's peak memory with backlogs of payloads of almost 4 MiB."""
    metrics = {}
    for count in 100, 400, 1200:
        configure(run, {"hook": "/slow"}, WIDE)
        for n in range(count):
            run.db.execute(f"SELECT outboxd.publish('hook', 'a', '{n}', jsonb_build_object('a', repeat('x', 4190000)))")
        with run.worker() as worker:
            if not run.delivered(count, args.limit * 12):
                raise Failed("the large payloads did not arrive")
            metrics[f"MB with {count}"] = peak_rss_mb(worker)
    return metrics


def idle(run: Run, _: Namespace) -> Metrics:
    """An idle worker. Its queries are counted as transactions, which is what each of them is."""
    commits = f"SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = '{run.db.info.dbname}'"
    with run.worker() as worker:
        run.warm_up()
        time.sleep(15)
        before = cpu_seconds(worker), scalar(run.pg.admin, commits)
        time.sleep(IDLE_SECONDS)
        cpu, queries = cpu_seconds(worker) - before[0], scalar(run.pg.admin, commits) - before[1]
    return {"% of a core": 100 * cpu / IDLE_SECONDS, "queries/s": queries / IDLE_SECONDS}


SCALE_SCENARIOS = {
    scenario.__name__: scenario for scenario in (pools, snapshot, backlog, finished, future, subscriptions, large, idle)
}
