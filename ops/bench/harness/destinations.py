"""The drain rate of each connector beside the webhook's, and that of email beside a bare lettre loop."""

import contextlib
import subprocess
import sys
from argparse import Namespace
from statistics import harmonic_mean

from . import servers
from .build import CACHE
from .own import Keys, load, start_over
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics

CONNECTORS = [servers.redis, servers.nats, servers.postgres, servers.amqp, servers.kafka, servers.http]
MAIL_CONNECTIONS = [8, 32]


def drain(run: Run, destination: str, args: Namespace) -> float:
    """Resumes one destination until its backlog is gone. The rate runs from the first recorded success to the last."""
    since = run.db.execute("SELECT now()").fetchall()[0][0]
    left = """SELECT FROM outboxd.dispatch_queue WHERE status = 'queued' AND pool = 'events_outbound' AND destination = %s
              ORDER BY tenant DESC, next_attempt_at DESC LIMIT 1"""
    in_flight = "SELECT FROM outboxd.dispatch_queue WHERE status = 'processing' ORDER BY lease_until DESC LIMIT 1"
    run.db.execute(
        "UPDATE outboxd.destinations SET paused_at = CASE WHEN destination <> %s THEN now() END", [destination]
    )
    with run.worker():
        if not wait_until(
            lambda: not (run.db.execute(left, [destination]).rowcount or run.db.execute(in_flight).rowcount),
            args.limit,
            0.2,
        ):
            raise Failed(f"{destination} did not drain: {(run.scratch / 'worker.log').read_text()[-600:]}")
    timed = """SELECT count(*) FILTER (WHERE finished_at > first) / date_part('epoch', max(finished_at) - min(first))
               FROM (SELECT finished_at, min(finished_at) OVER () AS first FROM outboxd.outbox_dispatches
                     WHERE destination = %s AND finished_at > %s AND status = 'sent') sent"""
    return float(run.db.execute(timed, [destination, since]).fetchall()[0][0])


def settle(run: Run) -> None:
    run.db.execute("VACUUM outboxd.dispatch_queue")
    run.pg.admin.execute("CHECKPOINT")


def connectors(run: Run, args: Namespace) -> Metrics:
    """Every event goes to every destination. They drain one at a time, half in one order and half in the reverse."""
    with contextlib.ExitStack() as stack:
        started = {server.__name__: stack.enter_context(server(run)) for server in CONNECTORS}
        endpoint = {"url": run.env["SINK_URL"], "secret": run.env["WEBHOOK_SECRET"], "concurrency": 128}
        rules: dict[str, Keys] = {"webhook": {"webhook": "webhook"}} | {kind: {"connector": kind} for kind in started}
        rules["postgres"]["map"] = {"id": "{{ event.event_id }}", "data": "{{ payload }}"}
        config = {
            "endpoints": {"webhook": endpoint},
            "connectors": {kind: {"kind": kind, **keys} for kind, (keys, _) in started.items()},
            "subscriptions": [{"name": name, "events": "orders", **rule} for name, rule in rules.items()],
        }
        start_over(run, config)
        rates: dict[str, list[float]] = {name: [] for name in rules}
        for direction in 1, -1:
            load(run, args.messages // 2, "'orders'")
            for name in list(rules)[::direction]:
                settle(run)
                rates[name].append(drain(run, f"{next(iter(rules[name]))}:{name}", args))
        counts = {"webhook": run.sink.count()} | {kind: count() for kind, (_, count) in started.items()}
    if set(counts.values()) != {args.messages // 2 * 2}:
        raise Failed(f"not every message arrived once: {counts}")
    overall = {name: harmonic_mean(halves) for name, halves in rates.items()}
    shares = {f"{kind} %": 100 * overall[kind] / overall["webhook"] for kind in started}
    return {f"{name}/s": rate for name, rate in overall.items()} | shares


def email(run: Run, args: Namespace) -> Metrics:
    """Both send a text and an HTML part to one aiosmtpd, over the same number of connections, in alternating slices."""
    server = f"exec '{sys.executable}' -m aiosmtpd -n -l 127.0.0.1:$PORT -c aiosmtpd.handlers.Sink"
    metrics: Metrics = {}
    with servers.listening(server) as port:
        for connections in MAIL_CONNECTIONS:
            own, bare = mail_rates(run, args, port, connections)
            rates = {"outboxd/s": own, "bare lettre/s": bare, "%": 100 * own / bare}
            metrics |= {f"{key} with {connections}": value for key, value in rates.items()}
    return metrics


def mail_rates(run: Run, args: Namespace, port: int, connections: int) -> tuple[float, float]:
    each, own, bare = max(1, args.messages // 25 // connections), [], []
    text, number = "Thank you for order {{ event.aggregate_id }}.", "{{ event.aggregate_id }}"
    mail = {"to": f"customer{number}@example.com", "subject": f"Order {number}", "text": text, "html": f"<p>{text}</p>"}
    relay = {"host": "127.0.0.1", "port": port, "tls": "none", "from": "Shop <shop@example.com>"}
    rule = {"name": "mail", "events": "orders", "email": mail}
    start_over(run, {"email": {**relay, "concurrency": connections}, "subscriptions": [rule]})
    for _ in range(3):
        load(run, each * connections, "'orders'")
        settle(run)
        own.append(drain(run, "task:send_email", args))
        loop = [str(part) for part in (CACHE / "target/release/mailer", port, connections, each)]
        bare.append(float(subprocess.check_output(loop, timeout=args.limit)))
    if run.db.execute("SELECT FROM outboxd.dispatch_queue").rowcount:
        raise Failed("some mail was not sent")
    return harmonic_mean(own), harmonic_mean(bare)
