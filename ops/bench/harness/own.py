"""What the scenarios for outboxd alone share: configuring, loading, and comparing two set-ups."""

import contextlib
import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .processes import Failed, peak_rss_mb
from .run import PAYLOAD_SQL, PRELOAD_BATCH, Run
from .scenarios import span

Keys = dict[str, Any]
SLICES = 5


def configure(run: Run, paths: dict[str, str], endpoint: Keys | None = None, **subscriptions: Keys) -> None:
    """Starts over, with an endpoint for each of the sink's `paths` that gets the event type of its name."""
    secret = run.env["WEBHOOK_SECRET"]
    endpoints = {
        name: {"url": run.sink.url + path, "secret": secret, **(endpoint or {})} for name, path in paths.items()
    }
    rules = [{"name": name, "events": name, "webhook": name, **subscriptions.get(name, {})} for name in paths]
    start_over(run, {"endpoints": endpoints, "subscriptions": rules})


def start_over(run: Run, config: Keys) -> None:
    file = run.scratch / f"{run.db.info.dbname}.yaml"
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


@contextlib.contextmanager
def twin(run: Run, name: str = "twin") -> Iterator[Run]:
    """Another run of the same adapter, on a database of its own."""
    with run.pg.fresh_database(name) as db:
        yield Run(run.adapter, name, run.pg, db, run.sink, run.scratch)


@dataclass
class Drained:
    messages: int = 0
    seconds: float = 0
    peak_rss_mb: float = 0
    otlp_bytes: int = 0

    @property
    def rate(self) -> float:
        return self.messages / self.seconds


def drain_in_turns(runs: list[Run], args: Namespace, is_exact: bool = True) -> list[Drained]:
    """Drains `args.messages` from each run, a slice at a time, so that a drift in the machine's speed hits all alike.

    Each slice has a new worker, and is timed from its first arrival to its last. Unless `is_exact`, a backlog may be larger.
    """
    sides = [(run, Drained()) for run in runs]
    runs[0].pg.admin.execute("CHECKPOINT")
    for turn in range(SLICES):
        for run, drained in sides[:: 1 if (turn + args.turn) % 2 else -1]:
            run.sink.reset()
            with run.worker() as worker:
                if not run.delivered(args.messages * (turn + 1) // SLICES - drained.messages, args.limit, 0.01):
                    raise Failed("a slice of the backlog did not arrive")
                drained.peak_rss_mb = max(drained.peak_rss_mb, peak_rss_mb(worker))
            stats = run.sink.stats()
            drained.messages += stats["distinct"]
            drained.otlp_bytes += stats["otlp_bytes"]
            drained.seconds += span(stats)
    if is_exact and any(drained.messages != args.messages for _, drained in sides):
        raise Failed(f"{[drained.messages for _, drained in sides]} distinct messages arrived, not {args.messages}")
    return [drained for _, drained in sides]
