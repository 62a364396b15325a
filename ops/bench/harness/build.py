"""Builds the contenders and the sink."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
REPOSITORY = BENCH.parent.parent
CACHE = Path(os.environ["PEERS_CACHE"])

# Each built-in contender, and what must be built for it: a Rust package, "node" or "outboxd".
CONTENDERS = {
    "outboxd": "outboxd",
    "graphile-rs": "graphile-rs",
    "graphile-worker": "node",
    "pg-boss": "node",
    "ceiling": "ceiling",
}


def prepare(contenders: Iterable[str], scenarios: list[str], outboxd: Path | None) -> None:
    """With `outboxd`, that binary is measured, and none is built."""
    parts = {"sink"} | {CONTENDERS[name] for name in contenders}
    if "email" in scenarios:
        parts.add("mailer")
    for part in sorted(parts):
        if part == "node":
            install_node_peers()
        elif part == "outboxd" and outboxd:
            os.environ["OUTBOXD"] = str(outboxd.resolve())
        elif part == "outboxd":
            examples = ["consumer"] if "ledger" in scenarios else []
            os.environ["OUTBOXD"] = build_outboxd(examples)
        else:
            build = ["cargo", "build", "--release", "--locked", "--quiet", "--package", part]
            subprocess.run([*build, "--target-dir", CACHE / "target"], cwd=BENCH / "rust", check=True)


def build_outboxd(examples: list[str]) -> str:
    """Builds outboxd as it ships, and gives the path of the binary."""
    build = ["cargo", "build", "--profile", "dist", "--features", "kafka", "--locked", "--quiet"]
    # The examples get a build of their own. In one build with them, the binary would get the features that the
    # dev-dependencies turn on.
    for example in examples:
        subprocess.run([*build, "--example", example], cwd=REPOSITORY, check=True)
    messages = subprocess.check_output([*build, "--message-format=json-render-diagnostics"], cwd=REPOSITORY)
    for line in messages.splitlines():
        executable = json.loads(line).get("executable")
        if executable:
            return str(executable)
    sys.exit("cargo built no executable")


def install_node_peers() -> None:
    folder = CACHE / "node"
    shutil.copytree(BENCH / "node", folder, dirs_exist_ok=True)
    # The stamp is a copy of the package.json that was last installed.
    stamp = folder / "stamp"
    wanted = (folder / "package.json").read_text()
    if not stamp.exists() or stamp.read_text() != wanted:
        install = ["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run(install, cwd=folder, stdout=sys.stderr, check=True)
        stamp.write_text(wanted)
