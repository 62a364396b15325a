"""What the scenarios for outboxd alone share: configuring, loading, and comparing two set-ups."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .processes import Failed, peak_rss_mb
from .run import PAYLOAD_SQL, PRELOAD_BATCH, Run
from .sink import arrival_seconds

# A part of outboxd's configuration.
Keys = dict[str, Any]
# How many slices a drain is cut into, when set-ups are compared.
SLICES = 5


def configure(run: Run, paths: dict[str, str], endpoint: Keys | None = None, **subscriptions: Keys) -> None:
    """Starts over, with an endpoint and a subscription for each name in `paths`.

    The endpoint sends to that name's path on the sink, and gets the events whose type is the name. `endpoint` has more
    keys for every endpoint, and `subscriptions` has more keys for the subscription of each name.
    """
    endpoints = {}
    rules = []
    for name, path in paths.items():
        endpoints[name] = run.endpoint(url=run.sink.url + path, **(endpoint or {}))
        rules.append({"name": name, "events": name, "webhook": name, **subscriptions.get(name, {})})
    start_over(run, {"endpoints": endpoints, "subscriptions": rules})


def start_over(run: Run, config: Keys) -> None:
    """Replaces the schema with an empty one, and applies this configuration."""
    file = run.scratch / f"{run.db.info.dbname}.yaml"
    file.write_text(json.dumps(config))
    run.env["OUTBOXD_CONFIG"] = str(file)
    run.db.execute("DROP SCHEMA outboxd CASCADE")
    run.call_adapter("setup")
    run.sink.reset()


def events(first: int, last: int, event_type: str, aggregate: str = "i", tenant: str = "NULL") -> str:
    """A statement that publishes messages `first` to `last`. The other arguments are SQL over `i`."""
    return f"""SELECT count(*) FROM outboxd.publish_many((
        SELECT jsonb_agg(jsonb_build_object('event_type', {event_type}, 'aggregate_type', {event_type},
                         'aggregate_id', {aggregate}, 'tenant_id', {tenant}, 'payload', {PAYLOAD_SQL}))
        FROM generate_series({first}, {last}) i))"""


def load(run: Run, count: int, event_type: str, aggregate: str = "i", tenant: str = "NULL") -> None:
    """Publishes `count` messages. The other arguments are SQL over `i`, which counts from 1."""
    for done in range(0, count, PRELOAD_BATCH):
        run.db.execute(events(done + 1, min(done + PRELOAD_BATCH, count), event_type, aggregate, tenant))
    run.analyze()


@contextlib.contextmanager
def second_run(run: Run, name: str = "other") -> Iterator[Run]:
    """Another run of the same adapter, on a database of its own."""
    with run.pg.fresh_database(name) as db:
        yield Run(run.adapter, name, run.pg, db, run.sink, run.scratch)


@dataclass
class Drained:
    """The totals of all the slices of one drain."""

    messages: int = 0
    seconds: float = 0
    peak_rss_mb: float = 0
    otlp_bytes: int = 0

    @property
    def rate(self) -> float:
        return self.messages / self.seconds


def drain_alternately(runs: list[Run], args: Namespace, *, is_exact: bool = True) -> list[Drained]:
    """Drains `args.messages` from each run, a slice at a time, so that a drift in the machine's speed hits all alike.

    With `is_exact`, each backlog must be just that large. Without it, a backlog may be larger.
    """
    totals = [Drained() for _ in runs]
    runs[0].pg.admin.execute("CHECKPOINT")
    for slice_index in range(SLICES):
        sides = list(zip(runs, totals, strict=True))
        # No run always goes first.
        if (slice_index + args.round_index) % 2 == 0:
            sides.reverse()
        goal = args.messages * (slice_index + 1) // SLICES
        for run, drained in sides:
            drain_slice(run, drained, goal, args)
    counts = [drained.messages for drained in totals]
    if is_exact and any(count != args.messages for count in counts):
        raise Failed(f"{counts} distinct messages arrived, not {args.messages}")
    return totals


def drain_slice(run: Run, drained: Drained, goal: int, args: Namespace) -> None:
    """Runs a new worker until `drained` has reached `goal`. A slice is timed from its first arrival to its last."""
    run.sink.reset()
    with run.worker() as worker:
        if not run.wait_for_deliveries(goal - drained.messages, args.limit, step=0.01):
            raise Failed("a slice of the backlog did not arrive")
        drained.peak_rss_mb = max(drained.peak_rss_mb, peak_rss_mb(worker))
    stats = run.sink.stats()
    drained.messages += stats["distinct"]
    drained.otlp_bytes += stats["otlp_bytes"]
    drained.seconds += arrival_seconds(stats)
