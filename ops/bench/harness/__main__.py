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
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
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
from .report import Summary, print_table, show, summarise
from .run import Run
from .saas import SAAS_SCENARIOS
from .scale import SCALE_SCENARIOS
from .scenarios import PEER_SCENARIOS, Metrics
from .sink import Sink
from .telemetry import telemetry

OWN_SCENARIOS = {
    **SAAS_SCENARIOS,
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


def positive(text: str) -> int:
    number = int(text)
    if number < 1:
        raise ValueError
    return number


def fraction(text: str) -> float:
    number = float(text)
    if not 0 < number <= 1:
        raise ValueError
    return number


def make_parser() -> argparse.ArgumentParser:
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
    add("--hang-seconds", type=positive, default=45, help="how long endpoints hang; default: %(default)s")
    add("--scale", type=fraction, default=1, help="shrinks the many tenants' burdens, for a trial; default: 1")
    add("--outboxd", type=Path, metavar="PATH", help="measure this binary, and do not build outboxd")
    add("--json", type=Path, metavar="FILE", help="write the JSON here instead of after the tables")
    add("--prepare", action="store_true", help="install and build, then stop")
    return parser


def parse_arguments() -> argparse.Namespace:
    """Also makes `scenarios` a list, and sets `adapters` to the path of each contender's adapter by its name."""
    parser = make_parser()
    args = parser.parse_args()

    added = {}
    for text in args.adapter:
        name, _, path = text.partition("=")
        if not (name and os.path.isfile(path) and os.access(path, os.X_OK)):
            parser.error(f"--adapter {text}: expected NAME=PATH of an executable file")
        added[name] = Path(path).resolve()

    if args.outboxd and not (args.outboxd.is_file() and os.access(args.outboxd, os.X_OK)):
        parser.error(f"--outboxd {args.outboxd}: expected the path of an executable file")

    args.scenarios = args.scenarios.split(",")
    unknown = [name for name in args.contenders if name not in CONTENDERS and name not in added]
    unknown += [name for name in args.scenarios if name not in SCENARIOS]
    if unknown:
        parser.error(f"unknown contender or scenario: {unknown[0]}")

    chosen = args.contenders or CONTENDERS
    args.adapters = {name: BENCH / "adapters" / name for name in chosen} | added
    return args


@dataclass
class CpuTicks:
    """The machine's CPU time since it started."""

    stolen: int  # what a virtual machine's host gave to other machines
    total: int

    @staticmethod
    def now() -> "CpuTicks":
        # The columns are user, nice, system, idle, iowait, irq, softirq and steal.
        ticks = [int(column) for column in Path("/proc/stat").read_text().split()[1:9]]
        return CpuTicks(stolen=ticks[-1], total=sum(ticks))

    def stolen_percent_since(self, earlier: "CpuTicks") -> float:
        return 100 * (self.stolen - earlier.stolen) / (self.total - earlier.total)


@dataclass
class Results:
    # By scenario and then by contender, the metrics of each round.
    rounds: dict[str, dict[str, list[Metrics]]]
    failures: list[str] = field(default_factory=list)

    def summaries(self) -> dict[str, dict[str, dict[str, Summary]]]:
        """By scenario, contender and metric. A scenario that has no result is left out."""
        summaries = {}
        for scenario, by_contender in self.rounds.items():
            if by_contender:
                summaries[scenario] = {name: summarise(rounds) for name, rounds in by_contender.items()}
        return summaries


def schedule(args: argparse.Namespace) -> Iterator[tuple[str, str]]:
    """The scenarios and contenders of one round. Each round starts with another contender."""
    names = list(args.adapters)
    first = args.round_index % len(names)
    for scenario in args.scenarios:
        for name in names[first:] + names[:first]:
            if name == "outboxd" or scenario not in OWN_SCENARIOS:
                yield scenario, name


def run_round(args: argparse.Namespace, pg: Postgres, sink: Sink, scratch: Path, results: Results) -> None:
    for scenario, name in schedule(args):
        label = f"round {args.round_index + 1} {scenario} {name}:"
        ticks_before = CpuTicks.now()
        began = time.monotonic()
        try:
            with pg.fresh_database() as db:
                run = Run(args.adapters[name], scenario, pg, db, sink, scratch)
                metrics = SCENARIOS[scenario](run, args)
        except (Failed, psycopg.Error, subprocess.TimeoutExpired) as error:
            failure = f"{label} FAILED: {str(error)[:1200]}"
            log(failure)
            results.failures.append(failure)
            continue
        if metrics:
            metrics["CPU stolen %"] = CpuTicks.now().stolen_percent_since(ticks_before)
            figures = ", ".join(f"{show(value)} {key}" for key, value in metrics.items())
            log(label, figures, f"(took {time.monotonic() - began:.0f} s)")
            results.rounds[scenario].setdefault(name, []).append(metrics)


def print_results(args: argparse.Namespace, postgres_version: str, results: Results) -> None:
    summaries = results.summaries()
    print(f"PostgreSQL {postgres_version}, {os.cpu_count()} cores; median (min-max) of {args.rounds} round(s)\n")
    for scenario, rows in summaries.items():
        print_table(scenario, rows)
    for failure in results.failures:
        print(failure)

    keys = ("rounds", "messages", "slow_messages", "seconds", "limit", "hang_seconds", "scale")
    settings = {key: getattr(args, key) for key in keys}
    document = {
        "postgres": postgres_version,
        "cores": os.cpu_count(),
        **settings,
        "results": summaries,
        "failures": results.failures,
    }
    if args.json:
        args.json.write_text(json.dumps(document, indent=1) + "\n")
    else:
        print(json.dumps(document))


def main() -> int:
    args = parse_arguments()
    built_in = [name for name in args.adapters if name in CONTENDERS]
    prepare(built_in, args.scenarios, args.outboxd)
    if args.prepare:
        return 0

    # Exiting through Python lets the stack below stop the servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    results = Results({scenario: {} for scenario in args.scenarios})
    with contextlib.ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="outboxd-bench-"))
        stack.callback(shutil.rmtree, scratch)
        pg = Postgres(stack, scratch)
        sink = Sink(stack)
        postgres_version = scalar(pg.admin, "SHOW server_version")
        for round_index in range(args.rounds):
            args.round_index = round_index
            run_round(args, pg, sink, scratch, results)
    print_results(args, postgres_version, results)
    return 1 if results.failures else 0


if __name__ == "__main__":
    sys.exit(main())
