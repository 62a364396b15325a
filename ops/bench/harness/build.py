"""Builds the contenders and the sink."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ["PEERS_CACHE"])

# Each built-in contender, and what must be built for it: a Rust package, "node" or "outboxd".
CONTENDERS = {
    "outboxd": "outboxd",
    "graphile-rs": "graphile-rs",
    "graphile-worker": "node",
    "pg-boss": "node",
    "ceiling": "ceiling",
}


def prepare(contenders: Iterable[str], scenarios: list[str]) -> None:
    tools = ["sink", "mailer"] if "email" in scenarios else ["sink"]
    for part in sorted({*tools, *(CONTENDERS[name] for name in contenders)}):
        if part == "node":
            install_node_peers()
        elif part == "outboxd":
            os.environ["OUTBOXD"] = build_outboxd(["consumer"] if "ledger" in scenarios else [])
        else:
            build = ["cargo", "build", "--release", "--locked", "--quiet", "--package", part]
            subprocess.run([*build, "--target-dir", CACHE / "target"], cwd=BENCH / "rust", check=True)


def build_outboxd(examples: list[str]) -> str:
    """Builds outboxd as it ships, and gives the path of the binary."""
    build = ["cargo", "build", "--profile", "dist", "--features", "kafka", "--locked", "--quiet"]
    build += ["--message-format=json-render-diagnostics"]
    if examples:
        # Apart from the binary, which must not get the features that dev-dependencies turn on.
        subprocess.run(
            [*build, *(f"--example={name}" for name in examples)],
            cwd=BENCH.parent.parent,
            stdout=subprocess.DEVNULL,
            check=True,
        )
    messages = subprocess.run(build, cwd=BENCH.parent.parent, stdout=subprocess.PIPE, check=True).stdout
    return next(str(path) for line in messages.splitlines() if (path := json.loads(line).get("executable")))


def install_node_peers() -> None:
    folder = CACHE / "node"
    shutil.copytree(BENCH / "node", folder, dirs_exist_ok=True)
    stamp, wanted = folder / "stamp", (folder / "package.json").read_text()
    if not stamp.exists() or stamp.read_text() != wanted:
        install = ["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(install, cwd=folder, stdout=sys.stderr, check=True)
        stamp.write_text(wanted)
