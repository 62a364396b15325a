"""Loading large tables in seconds: outboxd makes one row, and one statement makes all the others as copies of it.

A column that a caller does not name keeps the value that outboxd gave it. So the copies suit any version of the schema.
"""

from .postgres import Database

# In place of an expression, this leaves a column to its default. The table need not have that column.
DEFAULT = "DEFAULT"
COLUMNS = """SELECT attname FROM pg_attribute
             WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''"""


def copy_rows(db: Database, table: str, where: str, times: int, changes: dict[str, str], owner: str = "NULL") -> None:
    """Copies the rows of a table that match `where`, that many times.

    `changes` has an SQL expression for each column that differs. It can use the original's columns, and these:

    - `i` is the number of the copy, from 1.
    - `at` is the time at which the copy is made.
    - `owner` is the value of the argument `owner`, which is an expression over `i`.
    """
    columns = [name for (name,) in db.execute(COLUMNS, [f"outboxd.{table}"]) if changes.get(name) != DEFAULT]
    values = [changes.get(name, name) for name in columns]
    with db.transaction():
        # Foreign keys are then not checked.
        db.execute("SET LOCAL session_replication_role = replica")
        # The lateral join puts all the first copies before all the second ones, as if they had come over time.
        db.execute(f"""
            WITH originals AS MATERIALIZED (SELECT * FROM outboxd.{table} WHERE {where})
            INSERT INTO outboxd.{table} ({", ".join(columns)}) OVERRIDING SYSTEM VALUE
            SELECT {", ".join(values)}
            FROM generate_series(1::bigint, {times}) i,
                 LATERAL (SELECT *, clock_timestamp() AS at, {owner} AS owner FROM originals WHERE i > 0 OFFSET 0) o""")


def reserve_ids(db: Database, sequence: str, count: int) -> None:
    """Keeps a sequence from giving out the `count` ids after its last one, which copies are about to take."""
    db.execute(f"SELECT setval('outboxd.{sequence}', last_value + {count}) FROM outboxd.{sequence}")


def event_changes(event_id: str, aggregate_id: str, payload: str) -> dict[str, str]:
    """What differs in the copy of an event. The arguments are expressions, as for `copy_rows`."""
    return {
        "event_id": event_id,
        "uid": "outboxd.new_uid((date_part('epoch', at) * 1000000)::bigint)",
        "aggregate_id": aggregate_id,
        "tenant_id": "owner",
        "request_id": "gen_random_uuid()",
        "payload": payload,
        "occurred_at": "at",
        "recorded_at": "at",
    }


# What differs in any copy of a row of dispatch_queue. A copy has the same delay as its original.
DISPATCH_CHANGES = {
    "id": DEFAULT,
    "uid": DEFAULT,
    "queued_by": DEFAULT,
    "created_at": "at",
    "next_attempt_at": "at + (next_attempt_at - created_at)",
    "order_position": "CASE WHEN order_position IS NOT NULL THEN nextval('outboxd.order_positions') END",
}


def repeat_backlog(db: Database, where: str, times: int) -> None:
    """Makes a backlog that many times as large. The new dispatches share the events of the old ones."""
    copy_rows(db, "dispatch_queue", where, times - 1, DISPATCH_CHANGES)
