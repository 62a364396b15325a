"""Publishes through the module that `outboxd codegen python` wrote beside it.

The test runs `mypy --strict` on this file, which fails if a `type: ignore` below hides no error.
"""

import asyncio
import os
from datetime import UTC, datetime
from typing import cast

import psycopg
from events import REGISTRY, AnyEvent, Cursor, OrderCreated, publish, publish_async
from psycopg.rows import dict_row

URL = os.environ["DATABASE_URL"]
ORDER: OrderCreated = {"total_cents": 1200, "status": "in-progress", "lines": [{"sku": "a'b", "parts": [{"sku": "c"}]}]}


async def undo() -> None:
    async with await psycopg.AsyncConnection.connect(URL) as connection:
        await publish_async(connection.cursor(), "option", "undone", {})
        await connection.rollback()


def mistakes(cursor: Cursor) -> None:
    publish(cursor, "order.created", 1, {"total_cents": 1})  # type: ignore
    publish(cursor, "order.lost", 1, {})  # type: ignore


asyncio.run(undo())
with psycopg.connect(URL, row_factory=dict_row, autocommit=True) as db:
    epoch = datetime.fromtimestamp(0, UTC)
    event_id = publish(
        db.cursor(), "order.created", 42, ORDER, tenant_id="acme", metadata={"a": 1}, expected_seq=0, occurred_at=epoch
    )
    print(event_id, REGISTRY["order.created"].version)
    for event in cast(list[AnyEvent], db.execute("SELECT * FROM outboxd.read_events(0, 10)").fetchall()):
        if event["event_type"] == "order.created" and event["event_version"] == 2:
            print(event["payload"]["lines"][0]["sku"])
