"""Groups of tenants. Each tenant has a run-time endpoint on a host of its own, and a subscription for that endpoint."""

import json
import secrets

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .bulk import DISPATCH_CHANGES, copy_rows, event_changes, reserve_ids
from .installation import Installation
from .postgres import scalar
from .processes import wait_until
from .run import PAYLOAD_SQL

EVENT_TYPE = "order.created"
# A name starts with a hash, so that in every index the tenants of one group lie among those of the others.
HASH_FACTOR = 2654435761
PUBLISH = f"""SELECT outboxd.publish('{EVENT_TYPE}', 'order', %s, ({PAYLOAD_SQL})::jsonb, tenant_id => %s)
              FROM (VALUES (0)) message (i)"""


def tenant_name(group: str, number: int) -> str:
    """The name of a tenant, which is also that of its endpoint and of its subscription. Numbers start at 0."""
    return f"{(number + 1) * HASH_FACTOR % 2**32:x}-{group}"


def tenant_name_sql(group: str, number: str) -> str:
    """`tenant_name` as an SQL expression."""
    return f"to_hex(({number} + 1) * {HASH_FACTOR} % {2**32}) || '-{group}'"


def seal(cipher: AESGCM, name: str, url: str, secret: str) -> bytes:
    """An endpoint's definition in the stored form. See src/policy/sealing.rs and src/store/endpoints.rs."""
    label = f'["endpoint","{name}","{name}"]'
    definition = json.dumps({"url": url, "secret": secret, "retiring": []})
    nonce = secrets.token_bytes(12)
    return b"\x01" + nonce + cipher.encrypt(nonce, definition.encode(), label.encode())


class Tenants:
    """Makes `count` tenants. Unless `path` names another path of the sink, the sink counts their messages apart."""

    def __init__(self, side: Installation, group: str, count: int, path: str = "", delay: str = "0") -> None:
        self.side = side
        self.db = side.db
        self.group = group
        self.count = count
        self.sink_group = f"{side.db.info.dbname}-{group}"
        # A condition that selects the group's rows of dispatch_queue.
        self.backlog = f"tenant LIKE '%-{group}'"
        self.published = 0
        self.add_endpoints(path or f"/group/{self.sink_group}")
        self.add_subscriptions(delay)

    def add_endpoints(self, path: str) -> None:
        cipher = AESGCM(self.side.sealing_key)
        secret = self.side.run.env["WEBHOOK_SECRET"]
        revise = f"UPDATE outboxd.settings SET revision = revision + {self.count} RETURNING revision"
        last_revision = scalar(self.db, revise)
        statement = "COPY outboxd.endpoints (name, tenant_id, origin, sealed, revision) FROM STDIN"
        with self.db.cursor().copy(statement) as copy:
            for number in range(self.count):
                name = tenant_name(self.group, number)
                origin = self.side.new_origin()
                copy.write_row([name, name, origin, seal(cipher, name, origin + path, secret), last_revision - number])

    def add_subscriptions(self, delay: str) -> None:
        name = tenant_name(self.group, 0)
        first = {
            "name": name,
            "tenant_id": name,
            "events": ["order.*"],
            "dispatch_type": "webhook_delivery",
            "target": {"endpoint": name},
            "delay": delay,
            "enabled": True,
            "ordered": False,
            "dedupe": False,
        }
        put = "SELECT outboxd.put_subscription(json_populate_record(NULL::outboxd.subscriptions, %s), true)"
        self.db.execute(put, [json.dumps(first)])
        first_id = scalar(self.db, "SELECT id FROM outboxd.subscriptions WHERE name = %s", [name])

        others = self.count - 1
        owner = tenant_name_sql(self.group, "i")
        reserve_ids(self.db, "subscriptions_id_seq", others)
        subscription = {
            "id": "id + i",
            "name": "owner",
            "tenant_id": "owner",
            "target": "jsonb_build_object('endpoint', owner)",
            "destination": "'webhook:' || owner",
        }
        copy_rows(self.db, "subscriptions", f"id = {first_id}", others, subscription, owner)
        # A trigger gives each copy its route, except in a schema whose triggers the copying turns off.
        if not scalar(self.db, "SELECT count(*) FROM outboxd.routes WHERE subscription_id = %s", [first_id + 1]):
            route = {"tenant": "owner", "subscription_id": "subscription_id + i"}
            copy_rows(self.db, "routes", f"subscription_id = {first_id}", others, route, owner)

    def next_aggregate(self) -> str:
        return f"{self.group}-{self.published}"

    def publish(self, number: int) -> int:
        """Publishes an event of that tenant, on a new aggregate. Gives the event's id."""
        parameters = [self.next_aggregate(), tenant_name(self.group, number)]
        self.published += 1
        return int(scalar(self.db, PUBLISH, parameters))

    def publish_backlog(self, count: int) -> None:
        """Adds `count` events in one transaction, each with its dispatch. They go to each tenant in rotation."""
        others = count - 1
        number = f"i % {self.count}"
        owner = tenant_name_sql(self.group, number)
        with self.db.transaction():
            aggregate = f"aggregate_type = 'order' AND aggregate_id = '{self.next_aggregate()}'"
            first = f"event_id = {self.publish(0)}"
            reserve_ids(self.db, "event_ids", others)
            aggregate_id = "aggregate_id || '-' || i"
            copy_rows(self.db, "aggregates", aggregate, others, {"aggregate_id": aggregate_id})
            copy_rows(self.db, "events", first, others, event_changes("event_id + i", aggregate_id, "payload"), owner)
            dispatch = DISPATCH_CHANGES | {
                "event_id": "event_id + i",
                "subscription_id": f"subscription_id + {number}",
                "tenant": "owner",
                "target": "jsonb_build_object('endpoint', owner)",
                "destination": "'webhook:' || owner",
            }
            copy_rows(self.db, "dispatch_queue", first, others, dispatch, owner)
        self.published += others

    def arrived(self) -> int:
        """How many of the group's events have arrived."""
        self.side.run.check_worker_is_alive()
        return self.side.sink.group_count(self.sink_group)

    def wait_for_all(self, step: float = 0.01) -> None:
        """Waits until every event has arrived, or for --limit seconds. `missing` then says which it was."""
        wait_until(lambda: self.arrived() >= self.published, self.side.args.limit, step)

    def missing(self) -> int:
        return self.published - self.side.sink.group_count(self.sink_group)
