"""The healthy work that is measured: a steady stream of events, a drain, and the first events after a start."""

import contextlib
import math
import time
from collections.abc import Iterator

from .installation import Installation, ReadyWorker
from .processes import Failed
from .scenarios import LATENCY_RATE, Metrics
from .tenants import Tenants

DRAIN_TENANTS = 100
RESTART_TENANTS = 20


def percentile(ordered: list[float], percent: int) -> float:
    return ordered[math.ceil(len(ordered) * percent / 100) - 1]


class Stream:
    """LATENCY_RATE events a second, each for the next of the tenants."""

    def __init__(self, tenants: Tenants) -> None:
        self.tenants = tenants
        self.seconds = 0.0

    @staticmethod
    def to_untried_endpoints(side: Installation) -> "Stream":
        """A stream with so many tenants that no scenario sends to one of them twice."""
        longest = max(side.args.seconds, side.args.hang_seconds)
        return Stream(Tenants(side, "healthy", LATENCY_RATE * longest))

    def send(self, seconds: float) -> None:
        """Publishes for that long, and then waits for the events to arrive."""
        start = time.monotonic()
        for n in range(int(LATENCY_RATE * seconds)):
            time.sleep(max(0, start + n / LATENCY_RATE - time.monotonic()))
            self.tenants.publish(self.tenants.published % self.tenants.count)
        self.seconds += time.monotonic() - start
        self.tenants.wait_for_all()

    def latency(self) -> Metrics:
        """Of all that was sent. An event that never arrived counts as --limit seconds, which is the least it took."""
        side = self.tenants.side
        latencies = side.sink.group_latencies_ms(self.tenants.sink_group)
        missing = self.tenants.published - len(latencies)
        if missing < 0:
            raise Failed(f"{-missing} more events arrived than were published")
        latencies = sorted(latencies + [1000.0 * side.args.limit] * missing)
        return {
            "p50 ms": percentile(latencies, 50),
            "p99 ms": percentile(latencies, 99),
            "max ms": latencies[-1],
            "missing": missing,
            "events/s": self.tenants.published / self.seconds,
        }


def compare_latency(measured: Stream, control: Stream, control_name: str = "calm") -> Metrics:
    measured.tenants.side.sink.stats()  # checks the first request's signature
    ours = measured.latency()
    theirs = control.latency()
    return {
        "p50 ratio": ours["p50 ms"] / theirs["p50 ms"],
        "p99 ms more": ours["p99 ms"] - theirs["p99 ms"],
        **ours,
        **{f"{control_name} {key}": value for key, value in theirs.items()},
    }


class Restarts:
    """Starts workers, each of which finds a few events waiting. Those events also warm the worker up."""

    def __init__(self, side: Installation) -> None:
        self.side = side
        self.tenants = Tenants(side, "restart", RESTART_TENANTS)
        # For each worker, the time from its start until all those events had arrived, or until the wait ended.
        self.seconds: list[float] = []

    @contextlib.contextmanager
    def worker(self) -> Iterator[ReadyWorker]:
        for number in range(RESTART_TENANTS):
            self.tenants.publish(number)
        with self.side.worker() as worker:
            self.tenants.wait_for_all(step=0.005)
            self.seconds.append(time.monotonic() - worker.started_at)
            yield worker


class Drains:
    """Backlogs that commit while a worker runs. Each is timed from its commit, so finding it counts too."""

    def __init__(self, side: Installation, group: str = "drain") -> None:
        self.tenants = Tenants(side, group, DRAIN_TENANTS)
        self.delivered = 0
        self.seconds = 0.0

    def drain(self, count: int, beside: contextlib.AbstractContextManager[object] | None = None) -> None:
        """`beside` is entered just before the commit, and left when the backlog has arrived."""
        before = self.tenants.arrived()
        with contextlib.ExitStack() as stack:
            with self.tenants.db.transaction():
                self.tenants.publish_backlog(count)
                stack.enter_context(beside or contextlib.nullcontext())
            start = time.monotonic()
            self.tenants.wait_for_all()
            self.seconds += time.monotonic() - start
            self.delivered += self.tenants.arrived() - before

    @property
    def rate(self) -> float:
        if self.delivered == 0:
            raise Failed(f"nothing of the backlog of the group {self.tenants.sink_group} arrived")
        return self.delivered / self.seconds
