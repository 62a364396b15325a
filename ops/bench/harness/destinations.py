"""The drain rate of each connector beside the webhook's, and that of email beside a bare lettre loop."""

import contextlib
import subprocess
import sys
from argparse import Namespace
from statistics import harmonic_mean

from . import servers
from .build import CACHE
from .own import Keys, load, start_over
from .postgres import scalar
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics

CONNECTORS = [servers.redis, servers.nats, servers.postgres, servers.amqp, servers.kafka, servers.http]
MAIL_CONNECTIONS = [8, 32]

# Each of these two reads one end of an index, so that polling costs the server almost nothing.
ANY_QUEUED = """
    SELECT FROM outboxd.dispatch_queue WHERE status = 'queued' AND pool = 'events_outbound' AND destination = %s
    ORDER BY tenant DESC, next_attempt_at DESC LIMIT 1"""
ANY_IN_FLIGHT = "SELECT FROM outboxd.dispatch_queue WHERE status = 'processing' ORDER BY lease_until DESC LIMIT 1"
SENT_PER_SECOND = """
    SELECT count(*) FILTER (WHERE finished_at > first) / date_part('epoch', max(finished_at) - min(first))
    FROM (SELECT finished_at, min(finished_at) OVER () AS first FROM outboxd.outbox_dispatches
          WHERE destination = %s AND finished_at > %s AND status = 'sent') sent"""
PAUSE_ALL_OTHERS = "UPDATE outboxd.destinations SET paused_at = CASE WHEN destination <> %s THEN now() END"


def drain(run: Run, destination: str, args: Namespace) -> float:
    """Delivers the backlog of one destination alone. The rate runs from the first recorded success to the last."""

    def is_drained() -> bool:
        return run.db.execute(ANY_QUEUED, [destination]).rowcount == 0 and run.db.execute(ANY_IN_FLIGHT).rowcount == 0

    # What the last drain left behind must not slow this one down.
    run.db.execute("VACUUM outboxd.dispatch_queue")
    run.pg.admin.execute("CHECKPOINT")
    since = scalar(run.db, "SELECT now()")
    run.db.execute(PAUSE_ALL_OTHERS, [destination])
    with run.worker():
        if not wait_until(is_drained, args.limit, step=0.2):
            raise Failed(f"{destination} did not drain: {run.worker_log_tail()}")
    return float(scalar(run.db, SENT_PER_SECOND, [destination, since]))


def configure_connectors(run: Run, started: dict[str, servers.Server]) -> None:
    """Subscribes a webhook and every connector to the same events. Each connector has the name of its kind."""
    connectors = {}
    rules: list[Keys] = [{"name": "webhook", "events": "orders", "webhook": "webhook"}]
    for kind, server in started.items():
        connectors[kind] = {"kind": kind, **server.connector_keys}
        rule: Keys = {"name": kind, "events": "orders", "connector": kind}
        if kind == "postgres":
            rule["map"] = {"id": "{{ event.event_id }}", "data": "{{ payload }}"}
        rules.append(rule)
    endpoints = {"webhook": run.endpoint(concurrency=128)}
    start_over(run, {"endpoints": endpoints, "connectors": connectors, "subscriptions": rules})


def connectors(run: Run, args: Namespace) -> Metrics:
    """Every event goes to every destination. They drain one at a time, half in one order and half in the reverse."""
    half = args.messages // 2
    with contextlib.ExitStack() as stack:
        started = {start.__name__: stack.enter_context(start(run)) for start in CONNECTORS}
        configure_connectors(run, started)
        destinations = {"webhook": "webhook:webhook"} | {kind: f"connector:{kind}" for kind in started}
        names = list(destinations)
        rates: dict[str, list[float]] = {name: [] for name in names}
        for order in names, names[::-1]:
            load(run, half, "'orders'")
            for name in order:
                rates[name].append(drain(run, destinations[name], args))
        counts = {"webhook": run.sink.count()} | {kind: server.count() for kind, server in started.items()}
    if any(count != 2 * half for count in counts.values()):
        raise Failed(f"not every message arrived once: {counts}")

    overall = {name: harmonic_mean(halves) for name, halves in rates.items()}
    metrics = {f"{name}/s": rate for name, rate in overall.items()}
    for kind in started:
        metrics[f"{kind} %"] = 100 * overall[kind] / overall["webhook"]
    return metrics


def email(run: Run, args: Namespace) -> Metrics:
    """outboxd and the bare loop each send a text and an HTML part to one aiosmtpd, over as many connections."""
    server = f"exec '{sys.executable}' -m aiosmtpd -n -l 127.0.0.1:$PORT -c aiosmtpd.handlers.Sink"
    metrics: Metrics = {}
    with servers.listening(server) as port:
        for connections in MAIL_CONNECTIONS:
            own, bare = mail_rates(run, args, port, connections)
            metrics[f"outboxd/s with {connections}"] = own
            metrics[f"bare lettre/s with {connections}"] = bare
            metrics[f"% with {connections}"] = 100 * own / bare
    return metrics


def configure_email(run: Run, port: int, connections: int) -> None:
    number = "{{ event.aggregate_id }}"
    text = f"Thank you for order {number}."
    mail = {"to": f"customer{number}@example.com", "subject": f"Order {number}", "text": text, "html": f"<p>{text}</p>"}
    relay = {"host": "127.0.0.1", "port": port, "tls": "none", "from": "Shop <shop@example.com>"}
    rule = {"name": "mail", "events": "orders", "email": mail}
    start_over(run, {"email": {**relay, "concurrency": connections}, "subscriptions": [rule]})


def mail_rates(run: Run, args: Namespace, port: int, connections: int) -> tuple[float, float]:
    """The rate of outboxd and the rate of the bare loop, measured in alternating slices."""
    configure_email(run, port, connections)
    per_connection = max(1, args.messages // 25 // connections)
    bare_loop = [str(CACHE / "target/release/mailer"), str(port), str(connections), str(per_connection)]
    own = []
    bare = []
    for _ in range(3):
        load(run, per_connection * connections, "'orders'")
        own.append(drain(run, "task:send_email", args))
        bare.append(float(subprocess.check_output(bare_loop, timeout=args.limit)))
    if run.db.execute("SELECT FROM outboxd.dispatch_queue").rowcount:
        raise Failed("some mail was not sent")
    return harmonic_mean(own), harmonic_mean(bare)
