"""outboxd as a SaaS runs it: on default settings, with endpoints that are made at run time."""

import base64
import contextlib
import http.client
import ipaddress
import json
import secrets
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .own import Keys, start_over
from .processes import Failed, Process, free_port, wait_until
from .run import Run


@dataclass
class ReadyWorker:
    process: Process
    # By the monotonic clock.
    started_at: float
    seconds_to_ready: float


class Installation:
    """One side of a comparison. `config` has more sections of its configuration."""

    def __init__(self, run: Run, args: Namespace, config: Keys | None = None, flows: Sequence[Keys] = ()) -> None:
        self.run = run
        self.db = run.db
        self.sink = run.sink
        self.args = args
        self.port = free_port()
        self.sealing_key = secrets.token_bytes(32)
        self.last_host = ipaddress.IPv4Address("127.1.0.0")

        # Flows are read from beside the configuration, so that gets a folder of its own.
        run.scratch = Path(tempfile.mkdtemp(dir=run.scratch))
        if flows:
            (run.scratch / "flows").mkdir()
            (run.scratch / "flows/flows.yaml").write_text(json.dumps(flows))
        run.env["OUTBOXD_SECRET_KEY"] = base64.b64encode(self.sealing_key).decode()
        run.env["OUTBOXD_LISTEN"] = f"127.0.0.1:{self.port}"
        start_over(run, {"network": {"allow_private": ["127.0.0.0/8"]}, **(config or {})})
        self.db.execute("SET statement_timeout = '20min'; SET jit = off")

    def scaled(self, count: int) -> int:
        """The size of a burden under --scale."""
        return max(1, round(count * float(self.args.scale)))

    def new_origin(self) -> str:
        """An origin of the sink that no other endpoint has, so that no two endpoints share a connection."""
        self.last_host += 1
        return f"http://{self.last_host}:{self.sink.port}"

    def settle(self) -> None:
        """Does the upkeep that loading calls for, so that it does not fall into a measurement."""
        self.db.execute("VACUUM ANALYZE")
        self.run.pg.admin.execute("CHECKPOINT")

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)

    def page(self, path: str) -> bytes | None:
        """What the worker serves at a path. None unless it answers 200."""
        with contextlib.suppress(OSError, http.client.HTTPException), contextlib.closing(self.connect()) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            if response.status == 200:
                return response.read()
        return None

    @contextlib.contextmanager
    def worker(self) -> Iterator[ReadyWorker]:
        """Starts a worker, and yields as soon as it says that it is ready."""

        def is_ready() -> bool:
            self.run.check_worker_is_alive()
            return self.page("/readyz") is not None

        started_at = time.monotonic()
        with self.run.worker() as process:
            if not wait_until(is_ready, self.args.limit * 6, step=0.005):
                raise Failed(f"the worker did not become ready: {self.run.worker_log_tail()}")
            yield ReadyWorker(process, started_at, time.monotonic() - started_at)
            self.run.check_worker_is_alive()
