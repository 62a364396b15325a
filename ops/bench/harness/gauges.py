"""How long it takes to ask how much work there is."""

import os
import subprocess
import time
from collections.abc import Callable
from statistics import median

from .installation import Installation
from .processes import Failed, wait_until
from .scenarios import Metrics


def milliseconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - began)


def time_gauges(side: Installation) -> Metrics:
    """A worker must be running that has not been scraped, because a worker keeps its last reading for a while."""

    def due_backlog() -> None:
        side.db.execute("SELECT outboxd.due_backlog('events_outbound')")

    def scrape() -> None:
        # If the database is slow, the worker answers without the gauges. Such an answer does not count.
        if not wait_until(lambda: b"outboxd_pool_due" in (side.page("/metrics") or b""), side.args.limit):
            raise Failed("no scrape had the pools' gauges")

    def status() -> None:
        command = [os.environ["OUTBOXD"], "status"]
        done = subprocess.run(command, env=side.run.env, capture_output=True, text=True, timeout=120, check=False)
        if done.returncode:
            raise Failed(f"status exited with {done.returncode}: {done.stderr[-1000:]}")

    return {
        "due_backlog ms": median(milliseconds(due_backlog) for _ in range(3)),
        "scrape ms": milliseconds(scrape),
        "status ms": milliseconds(status),
    }
