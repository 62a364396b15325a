"""The HTTP API: what the console's views cost on a large ledger, and publishing over HTTP beside SQL."""

import json
import selectors
import socket
import time
from argparse import Namespace
from http.client import HTTPConnection
from statistics import mean, median

from .ledger import fill
from .own import load, second_run, start_over
from .postgres import pgbench, scalar
from .processes import Failed, free_port, wait_until
from .run import Run
from .scenarios import Metrics

CLIENTS = 8
SLICE_SECONDS = 3
TOKEN = "bench"
PAYLOAD = {"type": "order.created", "note": "x" * 260}
# The paths that each of the console's views asks for, one after another. {event} is an event that has a dispatch.
VIEWS = {
    "overview": "pools pools/activity consumers destinations?troubled=true&limit=200 runs?approvals=true "
    "runs?status=failed "
    "dispatches/dead-letters",
    "destinations": "destinations?limit=200",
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
    """Starts over, and gives the port that the run's worker will listen on."""
    port = free_port()
    rules = [{"name": name, "events": name, "webhook": name} for name in ("sent", "dead")]
    later = {"name": "later", "events": "later", "webhook": "sent", "delay": "1d"}
    config = {
        "http": {"listen": f"127.0.0.1:{port}", "tokens": [{"token": TOKEN, "role": "admin"}]},
        "endpoints": {"sent": run.endpoint(concurrency=128), "dead": run.endpoint()},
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


def wait_until_drained(run: Run, args: Namespace) -> None:
    """Waits until a worker is up and nothing is due."""
    workers = "SELECT count(*) FROM outboxd.workers"
    due = """SELECT count(*) FROM outboxd.dispatch_queue
             WHERE status IN ('queued', 'processing') AND next_attempt_at <= now()"""
    if not wait_until(lambda: scalar(run.db, workers) > 0 and scalar(run.db, due) == 0, args.limit * 6, step=0.2):
        raise Failed("the backlog did not drain")


def milliseconds(port: int, paths: list[str]) -> float:
    began = time.perf_counter()
    for path in paths:
        get(port, f"/v1/{path}")
    return 1000 * (time.perf_counter() - began)


def views(run: Run, args: Namespace) -> Metrics:
    """How long each view takes to load, with a large ledger and with dispatches and runs in every state."""
    port = configure(run)
    filled_events = args.messages * 50
    fill(run, filled_events)
    load(run, args.messages, "'sent'")
    load(run, args.messages, "'later'")
    load(run, args.messages // 10, "'dead'")
    run.db.execute("""UPDATE outboxd.dispatch_queue SET status = 'dead', last_error = 'HTTP 50' || id % 4
                      WHERE destination = 'webhook:dead'""")
    load(run, args.messages // 10, "'ask'")
    metrics = {}
    with run.worker():
        wait_until_drained(run, args)
        run.db.execute("VACUUM ANALYZE outboxd.dispatch_queue, outboxd.dispatch_history, outboxd.run_summary")
        last_run = scalar(run.db, "SELECT max(run_id) FROM outboxd.run_summary")
        for name, template in VIEWS.items():
            paths = template.format(event=filled_events + 1, run=last_run).split()
            metrics[f"{name} ms"] = median(milliseconds(port, paths) for _ in range(9))
    return metrics


def request_template(example_id: int) -> bytes:
    """A request that publishes an event. Its %d is for an aggregate's id with as many digits as `example_id`."""
    body = json.dumps({"event_type": "sent", "aggregate_type": "sent", "aggregate_id": "%d", "payload": PAYLOAD})
    head = f"POST /v1/events HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {TOKEN}\r\n"
    return f"{head}content-length: {len(body % example_id)}\r\n\r\n{body}".encode()


def post_rate(port: int) -> float:
    """Each client sends its next event, on a new aggregate, once it has the answer to the last."""
    aggregate_id = time.time_ns()
    request = request_template(aggregate_id)
    clients = [socket.create_connection(("127.0.0.1", port)) for _ in range(CLIENTS)]
    selector = selectors.DefaultSelector()
    for client in clients:
        selector.register(client, selectors.EVENT_READ, client)

    ready = clients
    answered = 0
    began = time.monotonic()
    while time.monotonic() - began < SLICE_SECONDS:
        for client in ready:
            aggregate_id += 1
            client.sendall(request % aggregate_id)
        ready = [key.data for key, _ in selector.select(10)]
        for client in ready:
            answer = client.recv(4096)
            if not answer.startswith(b"HTTP/1.1 201"):
                raise Failed(f"POST /v1/events: {answer[:300]!r}")
            answered += 1
    seconds = time.monotonic() - began
    for client in clients:
        client.close()
    return answered / seconds


def sql_rate(run: Run) -> float:
    script = run.scratch / "publish.sql"
    # pgbench would take a colon that is next to a word for the start of a variable.
    payload = json.dumps(PAYLOAD).replace(":", " : ")
    script.write_text(f"SELECT outboxd.publish('sent', 'sent', gen_random_uuid()::text, '{payload}');\n")
    options = f"-n -M prepared -c {CLIENTS} -j 1 -T {SLICE_SECONDS}"
    return pgbench(options, script, run.env["DATABASE_URL"], timeout=60)


def publishing(run: Run, args: Namespace) -> Metrics:
    """Publishing through SQL and over HTTP, in alternating slices."""
    port = configure(run)
    sql_rates = []
    post_rates = []
    with run.worker():
        wait_until_drained(run, args)
        for _ in range(3):
            sql_rates.append(sql_rate(run))
            post_rates.append(post_rate(port))
    sql = mean(sql_rates)
    post = mean(post_rates)
    return {"SQL publish/s": sql, "POST/s": post, "POST share %": 100 * post / sql}


def api(run: Run, args: Namespace) -> Metrics:
    flow = run.scratch / "flows/ask.yaml"
    flow.parent.mkdir(exist_ok=True)
    flow.write_text("{name: ask, steps: [{id: ask, approval: {}}]}")
    try:
        with second_run(run) as other:
            return publishing(other, args) | views(run, args)
    finally:
        # Later scenarios have their configurations in the same folder, and would load this flow.
        flow.unlink()
