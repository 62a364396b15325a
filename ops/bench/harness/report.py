"""Results as Markdown tables."""

import statistics
from typing import Any

Summary = dict[str, Any]


def show(number: float) -> str:
    return f"{number:.0f}" if number >= 100 or number == int(number) else f"{number:.3g}"


def summary(values: list[float]) -> Summary:
    return {"median": statistics.median(values), "min": min(values), "max": max(values), "runs": values}


def cell(s: Summary) -> str:
    median, low, high = show(s["median"]), show(s["min"]), show(s["max"])
    return median if low == high else f"{median} ({low}-{high})"


def print_table(scenario: str, rows: dict[str, dict[str, Summary]]) -> None:
    lines = [[scenario, *next(iter(rows.values()))]]
    lines += [[name, *map(cell, metrics.values())] for name, metrics in rows.items()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print()
