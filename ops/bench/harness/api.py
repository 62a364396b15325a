"""The HTTP API: what the console's views cost on a large ledger, and publishing over HTTP beside SQL."""

import json
import re
import selectors
import socket
import subprocess
import time
from argparse import Namespace
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from .ledger import fill
from .own import load, start_over, twin
from .postgres import PG_BIN, scalar
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics

CLIENTS = 8
SLICE_SECONDS = 3
TOKEN = "bench"
PAYLOAD = {"type": "order.created", "note": "x" * 260}
# What each view asks for, one after another. Event 1 is in the filled ledger, and {event} has a dispatch.
VIEWS = {
    "overview": "pools pools/activity consumers destinations?limit=1000 runs?approvals=true runs?status=failed "
    "dispatches/dead-letters",
    "destinations": "destinations?limit=1000",
    "dead letters": "dispatches/dead-letters",
    "dispatches": "dispatches?limit=50",
    "dispatches by status": "dispatches?limit=50&status=dead&destination=webhook:dead",
    "dispatches of no tenant": "dispatches?limit=50&tenant_id=nobody",
    "events": "events/search?limit=50",
    "events by type": "events/search?limit=50&event_types=rare.*",
    "events by tenant and type": "events/search?limit=50&tenant_id=tenant7&event_types=order.3",
    "events of no match": "events/search?limit=50&tenant_id=tenant7&event_types=rare.*",
    "events by time": "events/search?limit=50&until=1m",
    "event": "events/{event} events/{event}/tree runs?event_id={event} dispatches/1",
    "timeline": "events/timeline?aggregate_type=order&aggregate_id=7",
    "runs": "runs?limit=50",
    "run": "runs/{run}",
    "approvals": "runs?approvals=true&limit=50",
}


def configure(run: Run) -> int:
    """Gives the port that its worker will listen on."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port: int = free.getsockname()[1]
    hook = {"url": run.env["SINK_URL"], "secret": run.env["WEBHOOK_SECRET"]}
    rules = [{"name": name, "events": name, "webhook": name} for name in ("sent", "dead")]
    later = {"name": "later", "events": "later", "webhook": "sent", "delay": "1d"}
    config = {
        "http": {"listen": f"127.0.0.1:{port}", "tokens": [{"token": TOKEN, "role": "admin"}]},
        "endpoints": {"sent": hook | {"concurrency": 128}, "dead": hook},
        "subscriptions": [*rules, later, {"name": "ask", "events": "ask", "flow": "ask"}],
    }
    start_over(run, config)
    return port


def get(port: int, path: str) -> None:
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path, headers={"authorization": f"Bearer {TOKEN}"})
    response = connection.getresponse()
    body = response.read()
    connection.close()
    if response.status != 200:
        raise Failed(f"{path}: {response.status} {body[:300]!r}")


def drained(run: Run, args: Namespace) -> None:
    left = """SELECT count(*) FROM outboxd.dispatch_queue WHERE status IN ('queued', 'processing') AND next_attempt_at <= now()"""
    serving = "SELECT count(*) FROM outboxd.workers"
    if not wait_until(lambda: scalar(run.db, serving) > 0 and scalar(run.db, left) == 0, args.limit * 6, 0.2):
        raise Failed("the backlog did not drain")


def views(run: Run, args: Namespace) -> Metrics:
    port, events = configure(run), args.messages * 50
    fill(run, events)
    for name, count in ("sent", args.messages), ("later", args.messages), ("dead", args.messages // 10):
        load(run, count, f"'{name}'")
    run.db.execute("""UPDATE outboxd.dispatch_queue SET status = 'dead', last_error = 'HTTP 50' || id % 4
                      WHERE destination = 'webhook:dead'""")
    load(run, args.messages // 10, "'ask'")
    with run.worker():
        drained(run, args)
        run.db.execute("VACUUM ANALYZE outboxd.dispatch_queue, outboxd.dispatch_history, outboxd.run_summary")
        ids = {"event": events + 1, "run": scalar(run.db, "SELECT max(run_id) FROM outboxd.run_summary")}

        def milliseconds(paths: str) -> float:
            began = time.perf_counter()
            for path in paths.format(**ids).split():
                get(port, f"/v1/{path}")
            return 1000 * (time.perf_counter() - began)

        return {f"{name} ms": median(milliseconds(paths) for _ in range(9)) for name, paths in VIEWS.items()}


def post_rate(port: int) -> float:
    """Each client sends its next event, on a new aggregate, once it has the answer to the last."""
    selector, sent = selectors.DefaultSelector(), time.time_ns()
    head = f"POST /v1/events HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {TOKEN}\r\ncontent-length: "
    body = json.dumps({"event_type": "sent", "aggregate_type": "sent", "aggregate_id": "%d", "payload": PAYLOAD})
    request = f"{head}{len(body % sent)}\r\n\r\n{body}".encode()
    clients = [socket.create_connection(("127.0.0.1", port)) for _ in range(CLIENTS)]
    ready, answered, began = clients, 0, time.monotonic()
    for client in clients:
        selector.register(client, selectors.EVENT_READ, client)
    while time.monotonic() - began < SLICE_SECONDS:
        for client in ready:
            sent += 1
            client.sendall(request % sent)
        ready = [key.data for key, _ in selector.select(10)]
        for client in ready:
            if not (answer := client.recv(4096)).startswith(b"HTTP/1.1 201"):
                raise Failed(f"POST /v1/events: {answer[:300]!r}")
            answered += 1
    seconds = time.monotonic() - began
    for client in clients:
        client.close()
    return answered / seconds


def sql_rate(run: Run) -> float:
    script = run.scratch / "publish.sql"
    payload = json.dumps(PAYLOAD).replace(":", " : ")
    script.write_text(f"SELECT outboxd.publish('sent', 'sent', gen_random_uuid()::text, '{payload}');\n")
    options = f"-n -M prepared -c {CLIENTS} -j 1 -T {SLICE_SECONDS}".split()
    command: list[str | Path] = [PG_BIN / "pgbench", *options, "-f", script, run.env["DATABASE_URL"]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    if done.returncode:
        raise Failed(f"pgbench: {done.stderr[-1000:]}")
    return float(re.findall(r"tps = ([\d.]+)", done.stdout)[0])


def publishing(run: Run, args: Namespace) -> Metrics:
    port = configure(run)
    with run.worker():
        drained(run, args)
        slices = [(sql_rate(run), post_rate(port)) for _ in range(3)]
    sql, post = (sum(rates) / len(rates) for rates in zip(*slices, strict=True))
    return {"SQL publish/s": sql, "POST/s": post, "POST share %": 100 * post / sql}


def api(run: Run, args: Namespace) -> Metrics:
    flow = run.scratch / "flows/ask.yaml"
    flow.parent.mkdir(exist_ok=True)
    flow.write_text("{name: ask, steps: [{id: ask, approval: {}}]}")
    try:
        with twin(run) as other:
            return publishing(other, args) | views(run, args)
    finally:
        flow.unlink()
