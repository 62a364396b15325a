"""Starting, measuring and ending processes."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

TICKS = os.sysconf("SC_CLK_TCK")
Process = subprocess.Popen[bytes]


class Failed(Exception):
    """One run gave no valid result; the others go on."""


def tree(root: int) -> dict[int, float]:
    """{pid: CPU-seconds} of a process and its descendants, reaped children included."""
    children: dict[int, list[int]] = {}
    cpu: dict[int, float] = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            fields = stat.read_text().rpartition(")")[2].split()
            pid = int(stat.parent.name)
            children.setdefault(int(fields[1]), []).append(pid)
            cpu[pid] = sum(map(int, fields[11:15])) / TICKS
    pids = [root]
    for pid in pids:
        pids.extend(children.get(pid, []))
    return {pid: cpu.get(pid, 0) for pid in pids}


def cpu_seconds(process: Process) -> float:
    return sum(tree(process.pid).values())


def peak_rss_mb(process: Process) -> float:
    total = 0
    for pid in tree(process.pid):
        with contextlib.suppress(OSError, IndexError):
            total += int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0])
    return total / 1024


@contextlib.contextmanager
def started(
    command: Sequence[str | Path], stop: int = signal.SIGTERM, grace: float = 3, **options: Any
) -> Iterator[Process]:
    """Runs a command in a process group of its own, and ends that group afterwards."""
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
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(step)
    return True
