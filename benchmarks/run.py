"""Run the benchmarks, print a table of them, and draw the pictures of docs/performance.md.

The members of a group take turns, so that a machine whose speed drifts treats them alike.
"""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import median

from groups import GROUPS
from measure import measure
from pictures import draw

_LONG = 5.0
"""Seconds beyond which a contestant runs once only."""


def run_group(name, rounds, folder):
    turns = {label: [] for label in GROUPS[name]}
    for _ in range(rounds):
        for label, (contestant, arguments, setting) in GROUPS[name].items():
            if all(each and each["time"] < _LONG for each in turns[label]):
                turns[label].append(measure(contestant, arguments, folder, **setting))
    results = {}
    for label, records in turns.items():
        if None in records:
            print(f"| | {label} | not installed | | | | |", flush=True)
            continue
        times = [each["time"] for each in records]
        results[label] = records[0] | {"time": median(times), "arguments": GROUPS[name][label][1]}
        time, memory, error = (results[label][key] for key in ("time", "memory", "error"))
        spread = f"{(max(times) - min(times)) / time:.0%}" if len(times) > 1 else ""
        print(
            f"| {name if len(results) == 1 else ''} | {label} | {time:.3g} | {spread} "
            f"| {time / next(iter(results.values()))['time']:.3g} | {memory / 1e9:.2f} "
            f"| {'' if error is None else f'{error:.1e}'} |",
            flush=True,
        )
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", default=[""], help="run the groups whose name has this")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    print("| Case | Contestant | Time (s) | Spread | Ratio | Memory (GB) | Error |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        names = [name for name in GROUPS if any(part in name for part in options.only)]
        results = {name: run_group(name, options.rounds, folder) for name in names}
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "benchmarks.json").write_text(json.dumps(results, indent=1))
    draw(results, options.output)
