"""The database server of a benchmark run."""

import contextlib
import os
import pwd
import re
import secrets
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psycopg

from .processes import Failed, free_port, started, wait_until

Database = psycopg.Connection[tuple[Any, ...]]
PG_BIN = Path(os.environ.get("PG_BIN", "/usr/lib/postgresql/15/bin"))
PG_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "fsync": "on",
    "synchronous_commit": "on",
    "shared_buffers": "1GB",
    "max_connections": "200",
    # These two keep checkpoints out of a measurement.
    "max_wal_size": "8GB",
    "checkpoint_timeout": "1h",
}


def scalar(db: Database, query: str, parameters: list[Any] | None = None) -> Any:
    """The first value in the first row."""
    return db.execute(query, parameters).fetchall()[0][0]


def pgbench(options: str, script: Path, url: str, timeout: float) -> float:
    """Runs a script with pgbench, and gives its transactions per second."""
    command: list[str | Path] = [PG_BIN / "pgbench", *options.split(), "-f", script, url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)
    if done.returncode:
        raise Failed(f"pgbench: {done.stderr[-1000:]}")
    return float(re.findall(r"tps = ([\d.]+)", done.stdout)[0])


def create_cluster(home: Path, password: str) -> dict[str, Any]:
    """Creates a cluster in `home/data`. Gives the options of `subprocess` with which to run its server."""
    home.mkdir(mode=0o700)
    password_file = home / "password"
    password_file.write_text(password)
    options: dict[str, Any] = {"cwd": home}
    # PostgreSQL refuses to run as root.
    if os.geteuid() == 0:
        user = pwd.getpwnam("postgres")
        options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        home.parent.chmod(0o711)
        os.chown(home, user.pw_uid, user.pw_gid)
        os.chown(password_file, user.pw_uid, user.pw_gid)
    arguments = "-D data -U bench -A scram-sha-256 --pwfile password -E UTF8 --locale C --no-sync"
    subprocess.run([PG_BIN / "initdb", *arguments.split()], stdout=subprocess.DEVNULL, check=True, **options)
    return options


def is_ready(port: int) -> bool:
    arguments = f"-q -h 127.0.0.1 -p {port} -U bench -d postgres"
    return subprocess.run([PG_BIN / "pg_isready", *arguments.split()], check=False).returncode == 0


class Postgres:
    """A throwaway cluster on a free loopback port."""

    def __init__(self, stack: contextlib.ExitStack, scratch: Path) -> None:
        password = secrets.token_hex(16)
        options = create_cluster(scratch / "pg", password)
        port = free_port()
        settings = [f"--{name}={value}" for name, value in PG_SETTINGS.items()]
        command: list[str | Path] = [PG_BIN / "postgres", "-D", "data", "-p", str(port), *settings]
        log_file = scratch / "postgres.log"
        log = stack.enter_context(log_file.open("w"))
        self.process = stack.enter_context(started(command, stop=signal.SIGQUIT, grace=20, stderr=log, **options))
        if not wait_until(lambda: is_ready(port), 30):
            sys.exit("PostgreSQL did not start:\n" + log_file.read_text())
        self.url = f"postgres://bench:{password}@127.0.0.1:{port}"
        self.admin = stack.enter_context(psycopg.connect(f"{self.url}/postgres", autocommit=True))

    def wal_bytes(self) -> int:
        return int(scalar(self.admin, "SELECT pg_current_wal_insert_lsn() - '0/0'"))

    @contextlib.contextmanager
    def fresh_database(self, name: str = "bench") -> Iterator[Database]:
        self.admin.execute(f"CREATE DATABASE {name}")
        try:
            with psycopg.connect(f"{self.url}/{name}", autocommit=True) as db:
                db.execute("SET statement_timeout = '60s'")
                yield db
        finally:
            self.admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
