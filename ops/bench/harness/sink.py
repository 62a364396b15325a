"""The webhook receiver, whose counters are the measurements."""

import base64
import contextlib
import hmac
import http.client
import json
import resource
import secrets
import subprocess
from typing import Any

from .build import CACHE
from .processes import Failed, started

SIGNING_KEY = secrets.token_bytes(32)
Stats = dict[str, Any]


class Sink:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        # The sink inherits this limit, and holds a socket for each of thousands of hanging requests.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        self.process = stack.enter_context(started([CACHE / "target/release/sink"], stdout=subprocess.PIPE))
        assert self.process.stdout
        self.port = int(self.process.stdout.readline())
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)

    def ask(self, method: str, path: str) -> Any:
        self.http.request(method, path)
        return json.loads(self.http.getresponse().read() or "null")

    def reset(self) -> None:
        self.ask("POST", "/reset")

    def count(self) -> int:
        """How many distinct messages have arrived."""
        return int(self.ask("GET", "/count"))

    def group_count(self, group: str) -> int:
        """How many distinct messages have arrived at /group/`group`."""
        return int(self.ask("GET", f"/count/{group}"))

    def group_latencies_ms(self, group: str) -> list[float]:
        return [microseconds / 1000 for microseconds in self.ask("GET", f"/latencies/{group}")]

    def break_fragile(self) -> None:
        """From now on, the requests to /fragile hang."""
        self.ask("POST", "/break")

    def hangs(self) -> Stats:
        """The counters of /hang and /fragile."""
        hangs: Stats = self.ask("GET", "/hangs")
        return hangs

    def stats(self) -> Stats:
        """The sink's counters. Fails unless the first request shows that the contender does the job as asked."""
        stats: Stats = self.ask("GET", "/stats")
        if stats["distinct"] < 2:
            raise Failed(f"{stats['requests']} requests, {stats['distinct']} distinct webhook-id values")
        check_request(bytes.fromhex(stats["sample_hex"]))
        return stats


def check_request(request: bytes) -> None:
    head, _, body = request.partition(b"\r\n\r\n")
    headers = {}
    for line in head.split(b"\r\n"):
        name, _, value = line.partition(b":")
        headers[name.lower()] = value.strip()

    signed = b".".join([headers.get(b"webhook-id", b""), headers.get(b"webhook-timestamp", b""), body])
    signature = b"v1," + base64.b64encode(hmac.digest(SIGNING_KEY, signed, "sha256"))
    if signature not in headers.get(b"webhook-signature", b"").split():
        raise Failed("the first request's signature does not verify")
    if b"x" * 220 not in body:
        raise Failed("the first request does not carry the payload")


def arrival_seconds(stats: Stats) -> float:
    """The time from the first request's arrival to the last one's."""
    return float(stats["last_us"] - stats["first_us"]) / 1e6
