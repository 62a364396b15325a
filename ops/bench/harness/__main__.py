"""A black-box benchmark of PostgreSQL queues that deliver signed webhooks. See README.md."""

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg

from .api import api
from .build import BENCH, CONTENDERS, prepare
from .destinations import connectors, email
from .flows import flows
from .isolation import ISOLATION_SCENARIOS
from .ledger import ledger
from .postgres import Postgres, scalar
from .processes import Failed
from .report import print_table, show, summary
from .run import Run
from .scale import SCALE_SCENARIOS
from .scenarios import PEER_SCENARIOS, Metrics
from .sink import Sink
from .telemetry import telemetry

OWN_SCENARIOS = {
    **ISOLATION_SCENARIOS,
    **SCALE_SCENARIOS,
    "telemetry": telemetry,
    "connectors": connectors,
    "email": email,
    "ledger": ledger,
    "flows": flows,
    "api": api,
}
SCENARIOS = {**PEER_SCENARIOS, **OWN_SCENARIOS}


def log(*words: str) -> None:
    print(*words, file=sys.stderr, flush=True)


def parse_arguments() -> argparse.Namespace:
    def positive(text: str) -> int:
        if int(text) < 1:
            raise ValueError
        return int(text)

    parser = argparse.ArgumentParser(prog="ops/bench/run", description=__doc__)
    add = parser.add_argument
    add("contenders", nargs="*", help=f"of {', '.join(CONTENDERS)}; default: all. An --adapter always runs")
    add("--adapter", action="append", default=[], metavar="NAME=PATH", help="add a contender")
    add("--scenarios", default=",".join(SCENARIOS), help="default: %(default)s")
    add("--rounds", type=positive, default=3, help="default: %(default)s")
    add("--messages", type=positive, default=100_000, help="backlog of drain; default: %(default)s")
    add("--slow-messages", type=positive, default=20_000, help="backlog of slow; default: %(default)s")
    add("--seconds", type=positive, default=10, help="length of latency and enqueue; default: %(default)s")
    add("--limit", type=positive, default=20, help="seconds allowed for a backlog; default: %(default)s")
    add("--json", type=Path, metavar="FILE", help="write the JSON here instead of after the tables")
    add("--prepare", action="store_true", help="install and build, then stop")
    args = parser.parse_args()

    added = {}
    for text in args.adapter:
        name, _, path = text.partition("=")
        if not (name and os.path.isfile(path) and os.access(path, os.X_OK)):
            parser.error(f"--adapter {text}: expected NAME=PATH of an executable file")
        added[name] = Path(path).resolve()
    args.scenarios = args.scenarios.split(",")
    for name in set(args.contenders) - {*CONTENDERS, *added} | set(args.scenarios) - set(SCENARIOS):
        parser.error(f"unknown contender or scenario: {name}")
    args.adapters = {name: BENCH / "adapters" / name for name in args.contenders or CONTENDERS} | added
    return args


def cpu_ticks() -> tuple[int, int]:
    """The ticks that a virtual machine's host gave to others, and all ticks."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


def main() -> int:
    args = parse_arguments()
    prepare((name for name in args.adapters if name in CONTENDERS), args.scenarios)
    if args.prepare:
        return 0

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    results: dict[str, dict[str, list[Metrics]]] = {scenario: {} for scenario in args.scenarios}
    failures, names = [], list(args.adapters)
    with contextlib.ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="outboxd-bench-"))
        stack.callback(shutil.rmtree, scratch)
        pg, sink = Postgres(stack, scratch), Sink(stack)
        version = scalar(pg.admin, "SHOW server_version")
        for turn in range(args.rounds):
            args.turn, first = turn, turn % len(names)
            for scenario in args.scenarios:
                for name in names[first:] + names[:first]:
                    if scenario in OWN_SCENARIOS and name != "outboxd":
                        continue
                    label = f"round {turn + 1} {scenario} {name}:"
                    before = cpu_ticks()
                    try:
                        with pg.fresh_database() as db:
                            run = Run(args.adapters[name], scenario, pg, db, sink, scratch)
                            metrics = SCENARIOS[scenario](run, args)
                    except (Failed, psycopg.Error, subprocess.TimeoutExpired) as error:
                        failures.append(f"{label} FAILED: {str(error)[:1200]}")
                        log(failures[-1])
                        continue
                    if metrics:
                        stolen, total = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
                        metrics["CPU stolen %"] = 100 * stolen / total
                        log(label, ", ".join(f"{show(value)} {key}" for key, value in metrics.items()))
                        results[scenario].setdefault(name, []).append(metrics)

    report = {
        scenario: {
            name: {key: summary([metrics[key] for metrics in runs]) for key in runs[0]} for name, runs in rows.items()
        }
        for scenario, rows in results.items()
        if rows
    }
    print(f"PostgreSQL {version}, {os.cpu_count()} cores; median (min-max) of {args.rounds} round(s)\n")
    for scenario, rows in report.items():
        print_table(scenario, rows)
    for failure in failures:
        print(failure)
    settings = {key: getattr(args, key) for key in ("rounds", "messages", "slow_messages", "seconds", "limit")}
    document = {"postgres": version, "cores": os.cpu_count(), **settings, "results": report, "failures": failures}
    if args.json:
        args.json.write_text(json.dumps(document, indent=1) + "\n")
    else:
        print(json.dumps(document))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
