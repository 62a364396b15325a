"""Starting, measuring and ending processes."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
Process = subprocess.Popen[bytes]


class Failed(Exception):
    """One run gave no valid result; the others go on."""


def cpu_seconds_by_pid(root: int) -> dict[int, float]:
    """The CPU time of a process and of each of its descendants. Each includes its children that have ended."""
    children: dict[int, list[int]] = {}
    seconds: dict[int, float] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        # The process may end while its file is being read.
        with contextlib.suppress(OSError, IndexError):
            # These are the fields after the command's name, which is in brackets and may hold spaces.
            fields = stat.read_text().rpartition(")")[2].split()
            pid = int(stat.parent.name)
            parent = int(fields[1])
            children.setdefault(parent, []).append(pid)
            # User and system time: the process's own, and then its ended children's.
            seconds[pid] = sum(map(int, fields[11:15])) / TICKS_PER_SECOND

    found = {}
    to_visit = [root]
    while to_visit:
        pid = to_visit.pop()
        found[pid] = seconds.get(pid, 0)
        to_visit.extend(children.get(pid, []))
    return found


def cpu_seconds(process: Process) -> float:
    return sum(cpu_seconds_by_pid(process.pid).values())


def peak_rss_mb(process: Process) -> float:
    """The sum of the peak memory of a process and of each of its descendants."""
    kilobytes = 0
    for pid in cpu_seconds_by_pid(process.pid):
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{pid}/status").read_text()
            kilobytes += int(re.findall(r"VmHWM:\s+(\d+)", status)[0])
    return kilobytes / 1024


@contextlib.contextmanager
def counting_open_files(process: Process) -> Iterator[list[int]]:
    """Yields a list, to which the number of the process's open files and sockets is added each second."""
    counts: list[int] = []
    stop = threading.Event()

    def count() -> None:
        # If the process ends, its folder goes.
        with contextlib.suppress(OSError):
            while not stop.wait(1 if counts else 0):
                counts.append(len(os.listdir(f"/proc/{process.pid}/fd")))

    thread = threading.Thread(target=count)
    thread.start()
    try:
        yield counts
    finally:
        stop.set()
        thread.join()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def started(
    command: Sequence[str | Path], stop: int = signal.SIGTERM, grace: float = 3, **options: Any
) -> Iterator[Process]:
    """Runs a command in a process group of its own.

    Afterwards it sends the signal `stop`, waits for up to `grace` seconds, and kills what is left of the group.
    """
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
    try:
        yield process
    finally:
        process.send_signal(stop)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(grace)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(condition: Callable[[], bool], seconds: float, step: float = 0.05) -> bool:
    """Tests the condition every `step` seconds. Gives False if it has not held within `seconds`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(step)
    return True
