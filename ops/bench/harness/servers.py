"""Throwaway servers on loopback, one for each kind of connector."""

import contextlib
import json
import os
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import confluent_kafka
import pika

from .own import Keys
from .postgres import scalar
from .processes import Failed, free_port, started, wait_until
from .run import Run


@dataclass
class Server:
    connector_keys: Keys
    # Counts the messages that the server holds.
    count: Callable[[], int]


@contextlib.contextmanager
def listening(script: str) -> Iterator[int]:
    """Starts a script in a folder of its own, waits until it listens on $PORT, and yields that port."""
    port = free_port()

    def is_up() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with tempfile.TemporaryDirectory(prefix="outboxd-bench-") as folder:
        path = f"/usr/lib/rabbitmq/bin:{os.environ['PATH']}:/usr/sbin"
        env = os.environ | {"PORT": str(port), "HOME": folder, "PATH": path}
        with started(
            ["sh", "-c", script], cwd=Path(folder), env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ):
            if not wait_until(is_up, 90):
                raise Failed(f"this never listened (ops/install installs the servers): {script}")
            yield port


@contextlib.contextmanager
def redis(_: Run) -> Iterator[Server]:
    with listening("exec redis-server --bind 127.0.0.1 --port $PORT --save '' --appendonly yes") as port:
        length = ["redis-cli", "-p", str(port), "XLEN", "orders"]
        keys = {"url": f"redis://127.0.0.1:{port}", "stream": "orders"}
        yield Server(keys, lambda: int(subprocess.check_output(length)))


@contextlib.contextmanager
def nats(_: Run) -> Iterator[Server]:
    def ask(verb: str, body: str = "") -> int:
        """Sends a request about the stream to JetStream's API. Gives how many messages the stream has."""
        with socket.create_connection(("127.0.0.1", port), timeout=10) as server:
            request = f"PUB $JS.API.STREAM.{verb}.orders answer {len(body)}\r\n{body}\r\n"
            server.sendall(f"CONNECT {{}}\r\nSUB answer 1\r\n{request}".encode())
            answer = next(line for line in server.makefile() if line.startswith("{"))
        return int(json.loads(answer)["state"]["messages"])

    with listening("exec nats-server -a 127.0.0.1 -p $PORT -js -sd .") as port:
        ask("CREATE", json.dumps({"name": "orders", "subjects": ["orders"], "storage": "file"}))
        yield Server({"url": f"nats://127.0.0.1:{port}", "subject": "orders"}, lambda: ask("INFO"))


@contextlib.contextmanager
def amqp(_: Run) -> Iterator[Server]:
    def declare() -> int:
        """Creates the queue if it is missing. Gives how many messages it has."""
        with pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", port)) as connection:
            declared = connection.channel().queue_declare("orders", durable=True)
            return int(declared.method.message_count or 0)

    script = f"""
        printf 'listeners.tcp.1 = 127.0.0.1:%s\\ndistribution.listener.interface = 127.0.0.1\\n' $PORT >rabbitmq.conf
        export ERL_EPMD_PORT={free_port()} ERL_EPMD_ADDRESS=127.0.0.1 RABBITMQ_DIST_PORT={free_port()}
        export RABBITMQ_NODENAME=bench$PORT@localhost RABBITMQ_CONFIG_FILE=$PWD/rabbitmq.conf RABBITMQ_LOG_BASE=$PWD
        export RABBITMQ_CONF_ENV_FILE=$PWD/none RABBITMQ_MNESIA_BASE=$PWD/data RABBITMQ_ENABLED_PLUGINS_FILE=$PWD/none
        epmd & until epmd -names; do sleep 0.1; done; rabbitmq-server"""
    with listening(script) as port:
        declare()
        yield Server({"url": f"amqp://guest:guest@127.0.0.1:{port}", "routing_key": "orders"}, declare)


@contextlib.contextmanager
def kafka(_: Run) -> Iterator[Server]:
    """librdkafka's mock cluster, which lives as long as the client that asks for it."""
    owner = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 3})
    cluster = owner.list_topics("orders", timeout=10)
    brokers = ",".join(f"{broker.host}:{broker.port}" for broker in cluster.brokers.values())

    def count() -> int:
        consumer = confluent_kafka.Consumer({"bootstrap.servers": brokers, "group.id": "bench"})
        with contextlib.closing(consumer):
            total = 0
            for partition in consumer.list_topics("orders", timeout=10).topics["orders"].partitions:
                _, end_offset = consumer.get_watermark_offsets(confluent_kafka.TopicPartition("orders", partition))
                total += end_offset
            return total

    yield Server({"brokers": brokers, "topic": "orders"}, count)


@contextlib.contextmanager
def postgres(run: Run) -> Iterator[Server]:
    with run.pg.fresh_database("report") as db:
        db.execute("CREATE TABLE orders (id bigint PRIMARY KEY, data jsonb)")
        keys = {"url": f"{run.pg.url}/report", "table": "orders", "key": "id"}
        yield Server(keys, lambda: int(scalar(db, "SELECT count(*) FROM orders")))


@contextlib.contextmanager
def http(run: Run) -> Iterator[Server]:
    def count() -> int:
        """The sink also gets the webhooks. The connector's requests are those without a webhook-id."""
        stats = run.sink.stats()
        return int(stats["requests"] - stats["distinct"])

    yield Server({"url": run.env["SINK_URL"], "auth": {"bearer": "token"}, "concurrency": 128}, count)
