"""The webhook receiver, whose counters are the measurements."""

import base64
import contextlib
import hmac
import http.client
import json
import secrets
import subprocess
from typing import Any

from .build import CACHE
from .processes import Failed, started

SIGNING_KEY = secrets.token_bytes(32)
Stats = dict[str, Any]


class Sink:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.process = stack.enter_context(started([CACHE / "target/release/sink"], stdout=subprocess.PIPE))
        assert self.process.stdout
        port = int(self.process.stdout.readline())
        self.url = f"http://127.0.0.1:{port}"
        self.http = http.client.HTTPConnection("127.0.0.1", port, timeout=30)

    def ask(self, method: str, path: str) -> Any:
        self.http.request(method, path)
        return json.loads(self.http.getresponse().read() or "null")

    def reset(self) -> None:
        self.ask("POST", "/reset")

    def count(self) -> int:
        return int(self.ask("GET", "/count"))

    def stats(self) -> Stats:
        """The sink's counters, once the first request is seen to be the job that was asked for."""
        stats: Stats = self.ask("GET", "/stats")
        if stats["distinct"] < 2:
            raise Failed(f"{stats['requests']} requests, {stats['distinct']} distinct webhook-id values")
        head, _, body = bytes.fromhex(stats["sample_hex"]).partition(b"\r\n\r\n")
        headers = {k.lower(): v.strip() for k, _, v in (line.partition(b":") for line in head.split(b"\r\n"))}
        signed = b".".join([headers.get(b"webhook-id", b""), headers.get(b"webhook-timestamp", b""), body])
        signature = b"v1," + base64.b64encode(hmac.digest(SIGNING_KEY, signed, "sha256"))
        if signature not in headers.get(b"webhook-signature", b"").split():
            raise Failed("the first request's signature does not verify")
        if b"x" * 220 not in body:
            raise Failed("the first request does not carry the payload")
        return stats
