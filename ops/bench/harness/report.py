"""Results as Markdown tables."""

import statistics
from typing import Any

Summary = dict[str, Any]


def show(number: float) -> str:
    if number >= 100 or number == int(number):
        return f"{number:.0f}"
    return f"{number:.3g}"


def summarise(rounds: list[dict[str, float]]) -> dict[str, Summary]:
    """The median, the least and the greatest value of each metric over the rounds."""
    summaries = {}
    for key in rounds[0]:
        values = [metrics[key] for metrics in rounds]
        summaries[key] = {"median": statistics.median(values), "min": min(values), "max": max(values), "runs": values}
    return summaries


def cell(summary: Summary) -> str:
    median = show(summary["median"])
    low = show(summary["min"])
    high = show(summary["max"])
    return median if low == high else f"{median} ({low}-{high})"


def print_table(scenario: str, rows: dict[str, dict[str, Summary]]) -> None:
    """Prints a row for each contender, and a column for each metric."""
    first_row = next(iter(rows.values()))
    lines = [[scenario, *first_row.keys()]]
    for name, summaries in rows.items():
        lines.append([name, *map(cell, summaries.values())])
    columns = zip(*lines, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        padded = [text.ljust(width) for text, width in zip(line, widths, strict=True)]
        print("| " + " | ".join(padded) + " |")
    print()
