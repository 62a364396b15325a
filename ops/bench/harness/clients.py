"""A tenant's clients of the API, each of which sends its next request as soon as it has an answer."""

import contextlib
import http.client
import itertools
import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from .installation import Installation
from .processes import Failed

# A tenant may make one write at a time. With two clients, its next write is always waiting.
CLIENTS = 2
TOKEN = "bench"


class Clients:
    """With the method PATCH, each request gives the subscription a new glob. With GET, it only reads it."""

    def __init__(self, side: Installation, method: str, subscription: str) -> None:
        self.side = side
        self.method = method
        self.path = f"/v1/subscriptions/{subscription}"
        self.glob_numbers = itertools.count()
        self.answered = 0
        self.seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        stop = threading.Event()
        began = time.monotonic()
        with ThreadPoolExecutor(CLIENTS) as threads:
            clients = [threads.submit(self.request_until, stop) for _ in range(CLIENTS)]
            try:
                yield
            finally:
                stop.set()
            self.answered += sum(client.result() for client in clients)
        self.seconds += time.monotonic() - began

    def request_until(self, stop: threading.Event) -> int:
        """Gives the number of requests that it made."""
        answered = 0
        with contextlib.closing(self.side.connect()) as connection:
            while not stop.is_set():
                try:
                    self.request(connection)
                except (OSError, http.client.HTTPException) as error:
                    raise Failed(f"{self.method} {self.path}: {error}") from error
                answered += 1
        return answered

    def request(self, connection: http.client.HTTPConnection) -> None:
        body = None
        if self.method == "PATCH":
            body = json.dumps({"events": f"kind{next(self.glob_numbers)}.*"}).encode()
        connection.request(self.method, self.path, body, {"authorization": f"Bearer {TOKEN}"})
        response = connection.getresponse()
        answer = response.read()
        if response.status != 200:
            raise Failed(f"{self.method} {self.path}: {response.status} {answer[:300]!r}")

    @property
    def rate(self) -> float:
        return self.answered / self.seconds
