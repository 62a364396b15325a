"""Scenarios for outboxd alone, at the size of a SaaS: what its many other tenants cost one that is healthy.

The side without the burden is called calm. Only one side has a worker at any time. Otherwise the burden's cost in CPU
would slow the calm side too, and the two would look alike.
"""

import contextlib
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import mean
from typing import TypeVar

import psycopg

from . import burdens
from .clients import TOKEN, Clients
from .gauges import time_gauges
from .installation import Installation, ReadyWorker
from .own import second_run
from .postgres import scalar
from .processes import Failed, counting_open_files, cpu_seconds, peak_rss_mb, wait_until
from .run import Run
from .scenarios import Metrics
from .tenants import Tenants, tenant_name
from .traffic import DRAIN_TENANTS, Drains, Restarts, Stream, compare_latency

RUN_TIME_ENDPOINTS = 100_000
# In `churn`, the tenants that have a subscription and no work.
IDLE_TENANTS = 10_000
T = TypeVar("T")


def there_and_back(sides: list[T], args: Namespace) -> list[T]:
    """Each side twice, in an order that cancels a steady drift in the machine's speed. The next round reverses it."""
    order = sides[::-1] if args.round_index % 2 else sides
    return order + order[::-1]


class Healthy:
    """The healthy tenants of one side. Making them is the last step of loading that side."""

    def __init__(self, side: Installation) -> None:
        self.side = side
        self.stream = Stream.to_untried_endpoints(side)
        self.restarts = Restarts(side)
        self.drains = Drains(side)
        side.settle()


@contextlib.contextmanager
def calm_side(run: Run, args: Namespace) -> Iterator[Healthy]:
    with second_run(run, "calm") as other:
        yield Healthy(Installation(other, args))


def spread(run: Run, args: Namespace) -> Metrics:
    """With no burden: events that each go to an untried endpoint, against events that all go to one busy lane."""
    side = Installation(run, args)
    one_lane = Stream(Tenants(side, "busy", 1))
    healthy = Healthy(side)
    with healthy.restarts.worker():
        for stream in there_and_back([one_lane, healthy.stream], args):
            stream.send(args.seconds / 2)
    return compare_latency(healthy.stream, one_lane, "one lane")


def beside_waiting_tenants(side: Installation, args: Namespace) -> Metrics:
    """The latency, the time of the gauges and that of a restart, on this side and on a calm one."""
    burdened = Healthy(side)
    with calm_side(side.run, args) as calm:
        timings: dict[Healthy, list[Metrics]] = {burdened: [], calm: []}
        for healthy in there_and_back([calm, burdened], args):
            with healthy.restarts.worker():
                healthy.stream.send(args.seconds / 2)
                restart = {"restart ms": 1000 * healthy.restarts.seconds[-1]}
                timings[healthy].append(restart | time_gauges(healthy.side))

    metrics = compare_latency(burdened.stream, calm.stream)
    for key in timings[calm][0]:
        metrics[key] = mean(timing[key] for timing in timings[burdened])
        metrics[f"calm {key}"] = mean(timing[key] for timing in timings[calm])
    metrics["missing after restarts"] = burdened.restarts.tenants.missing() + calm.restarts.tenants.missing()
    return metrics


def tomorrow(run: Run, args: Namespace) -> Metrics:
    """Beside 100,000 tenants that each have a row due tomorrow."""
    side = Installation(run, args)
    burdens.add_rows_due_tomorrow(side)
    return beside_waiting_tenants(side, args)


def waiting_runs(run: Run, args: Namespace) -> Metrics:
    """Beside 100,000 tenants that each have a run that waits for an event."""
    side = Installation(run, args, {"subscriptions": [burdens.WAITING_FLOW_SUBSCRIPTION]}, [burdens.WAITING_FLOW])
    burdens.add_waiting_runs(side)
    return beside_waiting_tenants(side, args)


@contextlib.contextmanager
def between_calm_halves(run: Run, args: Namespace, *, with_drains: bool = False) -> Iterator[Healthy]:
    """Measures a calm side, half before the caller's block and half after. That suits a burden which cannot pause."""

    def measure_half() -> None:
        with calm.restarts.worker():
            calm.stream.send(args.seconds / 2)
            if with_drains:
                calm.drains.drain(args.messages)

    with calm_side(run, args) as calm:
        measure_half()
        calm.side.settle()
        yield calm
        measure_half()


def send_while_hanging(healthy: Healthy, worker: ReadyWorker, args: Namespace) -> Metrics:
    """Sends the healthy stream, and gives what the hanging endpoints got and cost meanwhile."""
    with counting_open_files(worker.process) as open_files:
        healthy.stream.send(args.hang_seconds)
    hangs = healthy.side.sink.hangs()
    if hangs["hung_hosts"] == 0:
        raise Failed("no hanging endpoint got an attempt")
    return {
        "ready ms": 1000 * worker.seconds_to_ready,
        "peak rss MB": peak_rss_mb(worker.process),
        "peak open files": max(open_files),
        "peak hanging sockets": hangs["peak_open"],
        "hanging endpoints tried": hangs["hung_hosts"],
        "timeouts": hangs["timeouts"],
        "most timeouts in 1 s": hangs["most_timeouts_in_a_second"],
    }


def hanging(run: Run, args: Namespace) -> Metrics:
    """Beside 5,000 hanging endpoints with 100 rows due each, from the moment that the worker is ready."""
    side = Installation(run, args)
    burdens.add_hanging_endpoints(side, "/hang")
    burdened = Healthy(side)
    with between_calm_halves(run, args) as calm, side.worker() as worker:
        hangs = send_while_hanging(burdened, worker, args)
    return compare_latency(burdened.stream, calm.stream) | hangs


def sudden_hang(run: Run, args: Namespace) -> Metrics:
    """As `hanging`, but the endpoints answer at first. Once each has answered, they all begin to hang."""
    side = Installation(run, args)
    fragile = burdens.add_hanging_endpoints(side, "/fragile")
    burdened = Healthy(side)
    with between_calm_halves(run, args) as calm:
        with side.worker() as worker:
            if not wait_until(lambda: run.sink.hangs()["answered_hosts"] == fragile.count, args.limit * 3):
                raise Failed(f"only {run.sink.hangs()['answered_hosts']} endpoints got a request before the hang")
            run.sink.break_fragile()
            hangs = send_while_hanging(burdened, worker, args)
        # Nothing has been delivered since the hang began, so these are the endpoints that had a backlog then.
        with_backlog = f"SELECT count(DISTINCT destination) FROM outboxd.dispatch_queue WHERE {fragile.backlog}"
        hangs["hung with a backlog"] = scalar(run.db, with_backlog)
    return compare_latency(burdened.stream, calm.stream) | hangs


def all_burdens(run: Run, args: Namespace) -> Metrics:
    """Both kinds of waiting tenant, the hanging endpoints, a million rows behind a rate and a million blocked rows."""
    config = burdens.held_back_config(run)
    config["subscriptions"].append(burdens.WAITING_FLOW_SUBSCRIPTION)
    side = Installation(run, args, config, [burdens.WAITING_FLOW])
    burdens.add_waiting_runs(side)
    with burdens.adding_held_back_rows(side):
        burdens.add_hanging_endpoints(side, "/hang")
        burdens.add_rows_due_tomorrow(side)
    burdened = Healthy(side)
    with between_calm_halves(run, args, with_drains=True) as calm, side.worker() as worker:
        hangs = send_while_hanging(burdened, worker, args)
        limited_rate = run.sink.group_count(burdens.LIMITED) / (time.monotonic() - worker.started_at)
        for _ in range(2):
            burdened.drains.drain(args.messages)
    drains = {
        "drain %": 100 * burdened.drains.rate / calm.drains.rate,
        "drain/s": burdened.drains.rate,
        "calm drain/s": calm.drains.rate,
        "undelivered": burdened.drains.tenants.missing() + calm.drains.tenants.missing(),
    }
    return compare_latency(burdened.stream, calm.stream) | drains | hangs | {"behind the rate/s": limited_rate}


def churn(run: Run, args: Namespace) -> Metrics:
    """A drain beside a tenant that keeps changing its subscription, beside one that keeps reading it, and alone."""
    restless = tenant_name("restless", 0)
    side = Installation(run, args, {"http": {"tokens": [{"token": TOKEN, "role": "admin", "tenant": restless}]}})
    Tenants(side, "restless", 1)
    Tenants(side, "idle", side.scaled(IDLE_TENANTS))
    writers = Clients(side, "PATCH", restless)
    readers = Clients(side, "GET", restless)
    beside_writers = Drains(side, "writers")
    beside_readers = Drains(side, "readers")
    alone = Drains(side, "alone")
    restarts = Restarts(side)
    side.settle()
    cases: list[tuple[Drains, Clients | None]] = [(alone, None), (beside_readers, readers), (beside_writers, writers)]
    with restarts.worker():
        for drains, clients in there_and_back(cases, args):
            drains.drain(max(1, args.messages // 2), clients.running() if clients else None)
            # What one drain leaves behind must not slow the next one down.
            run.db.execute("VACUUM ANALYZE")
    run.sink.stats()  # checks the first request's signature
    return {
        "drain %": 100 * beside_writers.rate / beside_readers.rate,
        "beside changes/s": beside_writers.rate,
        "beside reads/s": beside_readers.rate,
        "alone/s": alone.rate,
        "changes/s": writers.rate,
        "reads/s": readers.rate,
        "undelivered": sum(drains.tenants.missing() for drains, _ in cases),
    }


@dataclass
class LongDrain:
    rate: float
    first_tenth_rate: float
    last_tenth_rate: float
    peak_rss_mb: float


def drain_on_one_worker(tenants: Tenants, args: Namespace) -> LongDrain:
    total = tenants.published

    def reach(goal: int) -> tuple[int, float]:
        """Waits for that many arrivals. Gives how many there were by then, and the time."""
        if not wait_until(lambda: tenants.arrived() >= goal, args.limit * 10, step=0.01):
            raise Failed(f"{tenants.missing()} of {total} messages did not arrive")
        return tenants.arrived(), time.monotonic()

    def rate(start: tuple[int, float], end: tuple[int, float]) -> float:
        if end[0] == start[0]:
            raise Failed("the backlog is too small to time a tenth of it")
        return (end[0] - start[0]) / (end[1] - start[1])

    tenants.side.settle()
    with tenants.side.worker() as worker:
        first, tenth, nine_tenths, last = [reach(goal) for goal in (1, total // 10, total * 9 // 10, total)]
        return LongDrain(rate(first, last), rate(first, tenth), rate(nine_tenths, last), peak_rss_mb(worker.process))


def snapshot(run: Run, args: Namespace) -> Metrics:
    """The last tenth of a long drain on one worker under an old snapshot, against a whole drain without one."""

    def load(side: Installation) -> Tenants:
        tenants = Tenants(side, "drain", DRAIN_TENANTS)
        tenants.publish_backlog(args.messages * 5)
        side.db.execute("VACUUM ANALYZE")
        return tenants

    def drain_under_snapshot() -> LongDrain:
        with psycopg.connect(run.env["DATABASE_URL"]) as holder:
            holder.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            # With an id, as if it had written, the transaction is also in progress in every other snapshot.
            holder.execute("SELECT pg_current_xact_id()")
            return drain_on_one_worker(burdened, args)

    with second_run(run, "calm") as other:
        with ThreadPoolExecutor() as threads:
            burdened, calm = threads.map(load, [Installation(run, args), Installation(other, args)])
        if args.round_index % 2:
            usual = drain_on_one_worker(calm, args)
            calm.side.settle()
            held = drain_under_snapshot()
        else:
            held = drain_under_snapshot()
            burdened.side.settle()
            usual = drain_on_one_worker(calm, args)
    run.sink.stats()  # checks the first request's signature
    return {
        "last tenth %": 100 * held.last_tenth_rate / usual.rate,
        "last tenth/s": held.last_tenth_rate,
        "first tenth/s": held.first_tenth_rate,
        "whole/s": held.rate,
        "calm whole/s": usual.rate,
        "calm last tenth/s": usual.last_tenth_rate,
        "peak rss MB": held.peak_rss_mb,
    }


def endpoints(run: Run, args: Namespace) -> Metrics:
    """A worker's start, its memory and its idle CPU time, with 100,000 run-time endpoints."""
    side = Installation(run, args)
    stream = Stream(Tenants(side, "healthy", side.scaled(RUN_TIME_ENDPOINTS)))
    restarts = Restarts(side)
    side.settle()
    with restarts.worker() as worker:
        if restarts.tenants.missing():
            raise Failed("the first events did not arrive")
        megabytes_at_start = peak_rss_mb(worker.process)
        stream.send(args.seconds)
        time.sleep(1)  # for the worker to record the last successes
        idle_seconds = 2 * args.seconds
        worker_before = cpu_seconds(worker.process)
        postgres_before = cpu_seconds(run.pg.process)
        time.sleep(idle_seconds)
        worker_cpu = cpu_seconds(worker.process) - worker_before
        postgres_cpu = cpu_seconds(run.pg.process) - postgres_before
        megabytes = peak_rss_mb(worker.process)
    run.sink.stats()  # checks the first request's signature
    return {
        "ready ms": 1000 * worker.seconds_to_ready,
        "first deliveries ms": 1000 * restarts.seconds[0],
        "rss at start MB": megabytes_at_start,
        "peak rss MB": megabytes,
        "idle % of a core": 100 * worker_cpu / idle_seconds,
        "postgres idle % of a core": 100 * postgres_cpu / idle_seconds,
        **stream.latency(),
    }


SAAS_SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (spread, tomorrow, waiting_runs, hanging, sudden_hang, all_burdens, churn, snapshot, endpoints)
}
