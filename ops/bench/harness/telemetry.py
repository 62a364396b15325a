"""What metrics and traces cost a drain."""

import contextlib
import http.client
import threading
from argparse import Namespace
from collections.abc import Iterator

from .own import configure, drain_alternately, load, second_run
from .processes import Failed, free_port
from .run import Run
from .scenarios import Metrics

SCRAPE_SECONDS = 5
FIRST_SCRAPE_SECONDS = 0.5
# How often the scraper looks whether a worker is up.
PROBE_SECONDS = 0.25


@contextlib.contextmanager
def scraped(run: Run) -> Iterator[list[bytes]]:
    """Scrapes the run's worker, and yields the list to which the pages are added.

    The run's workers come and go, so only the time for which one is up counts towards the next scrape.
    """
    port = free_port()
    run.env["OUTBOXD_LISTEN"] = f"127.0.0.1:{port}"
    pages: list[bytes] = []
    stop = threading.Event()

    def scrape() -> None:
        due_in = FIRST_SCRAPE_SECONDS
        while not stop.wait(PROBE_SECONDS):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
            with contextlib.suppress(OSError, http.client.HTTPException), contextlib.closing(connection):
                connection.connect()
                due_in -= PROBE_SECONDS
                if due_in <= 0:
                    connection.request("GET", "/metrics")
                    pages.append(connection.getresponse().read())
                    due_in = SCRAPE_SECONDS

    thread = threading.Thread(target=scrape)
    thread.start()
    try:
        yield pages
    finally:
        stop.set()
        thread.join()


def export_traces(run: Run, ratio: str) -> None:
    run.env["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"] = f"{run.sink.url}/v1/traces"
    run.env["OTEL_TRACES_SAMPLER"] = "parentbased_traceidratio"
    run.env["OTEL_TRACES_SAMPLER_ARG"] = ratio


def telemetry(run: Run, args: Namespace) -> Metrics:
    """The drain with no telemetry, and with scraped metrics plus 1% and 100% of attempts traced over OTLP."""
    with second_run(run, "sampled") as some, second_run(run, "traced") as every, scraped(some) as pages, scraped(every):
        for side in run, some, every:
            configure(side, {"orders": "/hook"}, {"concurrency": 128})
            load(side, args.messages, "'orders'")
        export_traces(some, ratio="0.01")
        export_traces(every, ratio="1")
        off, sampled, traced = drain_alternately([run, some, every], args)
    was_scraped = any(b"outboxd_pool_due" in page for page in pages)
    if off.otlp_bytes > 0 or sampled.otlp_bytes == 0 or not was_scraped:
        raise Failed("the telemetry was not as the scenario set it")
    return {
        "off/s": off.rate,
        "1% traced, % of off": 100 * sampled.rate / off.rate,
        "100% traced, % of off": 100 * traced.rate / off.rate,
        "OTLP B per delivery at 1%": sampled.otlp_bytes / args.messages,
        "at 100%": traced.otlp_bytes / args.messages,
    }
