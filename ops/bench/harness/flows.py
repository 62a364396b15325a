"""Flows: how many webhook steps a second, and what runs that only wait cost everything else."""

import json
import time
from argparse import Namespace

from .own import Keys, drain_in_turns, load, start_over, twin
from .postgres import scalar
from .processes import Failed, wait_until
from .run import Run
from .scenarios import Metrics, span

STEPS = 5


def configure(run: Run) -> None:
    calls = [{"id": f"call{n}", "webhook": "hook"} for n in range(STEPS)]
    wait = {"event": "paid", "match": {"n": "{{ payload.n }}"}, "timeout": "30d"}
    flows = [{"name": "calls", "steps": calls}, {"name": "waits", "steps": [{"id": "paid", "wait_for": wait}]}]
    folder = run.scratch / "flows"
    folder.mkdir(exist_ok=True)
    (folder / "flows.yaml").write_text(json.dumps(flows))
    rules: list[Keys] = [{"name": name, "events": name, "flow": name} for name in ("calls", "waits")]
    # In the pool of the waiting runs' timers, so that the two share an index and its claims.
    rules.append({"name": "plain", "events": "plain", "webhook": "hook", "direction": "change"})
    hook = {"url": run.env["SINK_URL"], "secret": run.env["WEBHOOK_SECRET"], "concurrency": 128}
    start_over(run, {"endpoints": {"hook": hook}, "subscriptions": rules})


def settle(run: Run, status: str, count: int, args: Namespace) -> None:
    """Waits for that many runs to have the status."""
    query = f"SELECT count(*) FROM outboxd.run_summary WHERE status = '{status}' AND status <> ''"
    if not wait_until(lambda: scalar(run.db, query) == count, args.limit * 15, 0.5):
        raise Failed(f"{scalar(run.db, query)} runs are {status}, not {count}")


def steps_per_second(run: Run, args: Namespace) -> float:
    """From the first webhook to the last. Runs start and end meanwhile."""
    runs: int = max(1, args.messages // 20)
    load(run, runs, "'calls'")
    run.sink.reset()
    with run.worker():
        if not run.delivered(runs * STEPS, args.limit * 6):
            raise Failed("the steps did not all arrive")
        settle(run, "completed", runs, args)
    return runs * STEPS / span(run.sink.stats())


def flows(run: Run, args: Namespace) -> Metrics:
    try:
        with twin(run) as other:
            configure(run)
            configure(other)
            load(run, args.messages, "'waits'")
            began = time.monotonic()
            with run.worker():
                settle(run, "waiting", args.messages, args)
            started = args.messages / (time.monotonic() - began)
            for side in run, other:
                side.db.execute("VACUUM ANALYZE")
                load(side, args.messages, "'plain'")
            waiting, alone = drain_in_turns([run, other], args)
            return {
                "steps/s": steps_per_second(other, args),
                "steps/s beside waiting runs": steps_per_second(run, args),
                "runs started/s": started,
                "drain beside waiting runs %": 100 * waiting.rate / alone.rate,
                "MB beside waiting runs": waiting.peak_rss_mb,
                "MB alone": alone.peak_rss_mb,
            }
    finally:
        (run.scratch / "flows/flows.yaml").unlink(missing_ok=True)
