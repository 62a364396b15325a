"""One measurement: an adapter, its database and its worker."""

import base64
import contextlib
import os
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from .postgres import Database, Postgres, scalar
from .processes import Failed, Process, cpu_seconds_by_pid, started, wait_until
from .sink import SIGNING_KEY, Sink

# A message, as an SQL expression over a column `i`.
PAYLOAD_SQL = (
    "json_build_object('type', 'order.created', 'n', i, "
    "'sent_us', (extract(epoch FROM clock_timestamp()) * 1000000)::bigint, 'note', repeat('x', 220))"
)
PRELOAD_BATCH = 1000
SLOW_CONCURRENCY = 500
WARM_UP_MESSAGES = 200
# Variables of the caller that would change what is measured.
IGNORED_VARIABLES = re.compile("CONCURRENCY$|OUTBOXD_|OTEL_")


class Run:
    """One contender, in one scenario, on one fresh database."""

    def __init__(self, adapter: Path, scenario: str, pg: Postgres, db: Database, sink: Sink, scratch: Path) -> None:
        self.adapter = adapter
        self.pg = pg
        self.db = db
        self.sink = sink
        self.scratch = scratch
        inherited = {name: value for name, value in os.environ.items() if not IGNORED_VARIABLES.match(name)}
        self.env = inherited | {
            "DATABASE_URL": f"{pg.url}/{db.info.dbname}",
            "SINK_URL": sink.url + ("/slow" if scenario == "slow" else "/hook"),
            "WEBHOOK_SECRET": "whsec_" + base64.b64encode(SIGNING_KEY).decode(),
            "PAYLOAD_SQL": PAYLOAD_SQL,
        }
        if scenario == "slow":
            self.env["CONCURRENCY"] = str(SLOW_CONCURRENCY)
        self.call_adapter("setup")
        self.sql = self.call_adapter("sql").rstrip(";")
        self.pending_sql = self.call_adapter("pending", optional=True)
        pg.admin.execute("CHECKPOINT")
        sink.reset()

    def call_adapter(self, verb: str, *, optional: bool = False) -> str:
        """Gives what the adapter prints. That is empty for an `optional` verb which the adapter does not have."""
        done = subprocess.run(
            [self.adapter, verb], env=self.env, capture_output=True, text=True, timeout=60, check=False
        )
        if done.returncode == 0:
            return done.stdout.strip()
        if optional:
            return ""
        raise Failed(f"{verb} exited with {done.returncode}: {done.stderr[-1000:]}")

    def endpoint(self, **keys: object) -> dict[str, object]:
        """An endpoint of outboxd's configuration that sends to the sink."""
        return {"url": self.env["SINK_URL"], "secret": self.env["WEBHOOK_SECRET"], **keys}

    def enqueue_sql(self, count: int) -> str:
        return re.sub(r"\$1\b", str(count), self.sql)

    def preload(self, count: int) -> None:
        """Enqueues a backlog. A contender without a database reads the count from MESSAGES instead."""
        self.env["MESSAGES"] = str(count)
        if not self.sql:
            return
        for done in range(0, count, PRELOAD_BATCH):
            self.db.execute(self.enqueue_sql(min(PRELOAD_BATCH, count - done)))
        self.analyze()

    def analyze(self) -> None:
        """What autovacuum would have done while a real backlog built up."""
        filled = "SELECT relid::regclass::text FROM pg_stat_user_tables WHERE pg_relation_size(relid) > 65536"
        for (table,) in self.db.execute(filled).fetchall():
            self.db.execute(f"ANALYZE {table}")

    @contextlib.contextmanager
    def worker(self) -> Iterator[Process]:
        with (
            (self.scratch / "worker.log").open("w") as output,
            started([self.adapter, "work"], env=self.env, stdout=output, stderr=output) as process,
        ):
            self.process = process
            yield process

    def worker_log_tail(self) -> str:
        return (self.scratch / "worker.log").read_text(errors="replace")[-1000:]

    def check_worker_is_alive(self) -> None:
        if self.process.poll() is not None:
            raise Failed(f"the worker exited with {self.process.returncode}: {self.worker_log_tail()}")

    def wait_for_deliveries(self, count: int, seconds: float, step: float = 0.05) -> bool:
        """Gives False if the sink has not had `count` distinct messages within `seconds`."""

        def have_arrived() -> bool:
            self.check_worker_is_alive()
            return self.sink.count() >= count

        return wait_until(have_arrived, seconds, step)

    def warm_up(self) -> None:
        self.db.execute(self.enqueue_sql(WARM_UP_MESSAGES))
        if not self.wait_for_deliveries(WARM_UP_MESSAGES, 20):
            raise Failed("the warm-up messages did not arrive")
        time.sleep(0.5)
        self.sink.reset()

    def wait_until_recorded(self) -> float:
        """Waits for the worker to record every success. Gives the server's CPU-seconds that the polling took."""
        if not self.pending_sql:
            # The adapter has no way to ask. If it has a database at all, a second has to do.
            time.sleep(1 if self.sql else 0)
            return 0
        backend = self.db.info.backend_pid
        before = cpu_seconds_by_pid(backend)[backend]
        # All the polling must happen in this one server process, whose time is then subtracted.
        self.db.execute("SET max_parallel_workers_per_gather = 0; SET jit = off")
        if not wait_until(lambda: scalar(self.db, self.pending_sql) == 0, 20, 0.2):
            raise Failed("messages were delivered but not recorded as done")
        return cpu_seconds_by_pid(backend)[backend] - before
