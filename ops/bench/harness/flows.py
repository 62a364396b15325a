"""Flows: how many webhook steps a second, and what runs that only wait cost everything else."""

import json
import time
from argparse import Namespace

from .own import Keys, drain_alternately, load, second_run, start_over
from .postgres import scalar
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics
from .sink import arrival_seconds

STEPS = 5


def configure(run: Run) -> None:
    calls = [{"id": f"call{n}", "webhook": "hook"} for n in range(STEPS)]
    wait = {"event": "paid", "match": {"n": "{{ payload.n }}"}, "timeout": "30d"}
    flows = [{"name": "calls", "steps": calls}, {"name": "waits", "steps": [{"id": "paid", "wait_for": wait}]}]
    folder = run.scratch / "flows"
    folder.mkdir(exist_ok=True)
    (folder / "flows.yaml").write_text(json.dumps(flows))
    rules: list[Keys] = [{"name": name, "events": name, "flow": name} for name in ("calls", "waits")]
    # The plain webhooks are in the same pool as the waiting runs' timers, so that a claim must pass those timers.
    rules.append({"name": "plain", "events": "plain", "webhook": "hook", "direction": "change"})
    start_over(run, {"endpoints": {"hook": run.endpoint(concurrency=128)}, "subscriptions": rules})


def wait_for_runs(run: Run, status: str, count: int, args: Namespace) -> None:
    """Waits for that many runs to have the status."""
    query = f"SELECT count(*) FROM outboxd.run_summary WHERE status = '{status}' AND status <> ''"
    if not wait_until(lambda: scalar(run.db, query) == count, args.limit * 15, step=0.5):
        raise Failed(f"{scalar(run.db, query)} runs are {status}, not {count}")


def steps_per_second(run: Run, args: Namespace) -> float:
    """The rate from the first webhook to the last. That time includes starting and ending the runs."""
    runs: int = max(1, args.messages // 20)
    load(run, runs, "'calls'")
    run.sink.reset()
    with run.worker():
        if not run.wait_for_deliveries(runs * STEPS, args.limit * 6):
            raise Failed("the steps did not all arrive")
        wait_for_runs(run, "completed", runs, args)
    return runs * STEPS / arrival_seconds(run.sink.stats())


def start_waiting_runs(run: Run, args: Namespace) -> float:
    """Starts `args.messages` runs that then wait for an event. Gives how many started each second."""
    load(run, args.messages, "'waits'")
    began = time.monotonic()
    with run.worker():
        wait_for_runs(run, "waiting", args.messages, args)
    return float(args.messages / (time.monotonic() - began))


def flows(run: Run, args: Namespace) -> Metrics:
    """`run` gets many runs that only wait, and is compared with a database that has none."""
    try:
        with second_run(run) as without_waiting:
            configure(run)
            configure(without_waiting)
            started_per_second = start_waiting_runs(run, args)
            for side in run, without_waiting:
                side.db.execute("VACUUM ANALYZE")
                load(side, args.messages, "'plain'")
            beside_waiting, alone = drain_alternately([run, without_waiting], args)
            return {
                "steps/s": steps_per_second(without_waiting, args),
                "steps/s beside waiting runs": steps_per_second(run, args),
                "runs started/s": started_per_second,
                "drain beside waiting runs %": 100 * beside_waiting.rate / alone.rate,
                "MB beside waiting runs": beside_waiting.peak_rss_mb,
                "MB alone": alone.peak_rss_mb,
            }
    finally:
        # Later scenarios have their configurations in the same folder, and would load these flows.
        (run.scratch / "flows/flows.yaml").unlink(missing_ok=True)
