"""The pictures of docs/performance.md, from whichever of their groups have been run."""

import matplotlib.pyplot as plt
import numpy as np

COLOURS = {
    "untuned": "C2",
    "on its best grid": "C0",
    "plain DOLFINx, octant": "gold",
    "plain DOLFINx": "C1",
    "NGSolve, octant": "silver",
    "NGSolve": "C7",
}


def caption(record):
    seconds, degree = float(format(record["time"], ".2g")), record["arguments"].get("degree")
    return f"{seconds:g} s" + (f", degree {degree}" if degree else "")


def time_to_accuracy(groups, path):
    fig, ax = plt.subplots(figsize=(7.5, 0.8 + 1.05 * len(groups)), layout="constrained")
    for offset, (label, colour) in zip(
        np.linspace(-0.36, 0.36, len(COLOURS)), COLOURS.items(), strict=True
    ):
        rows = [(j, each[label]) for j, each in enumerate(groups.values()) if label in each]
        times = [record["time"] for _, record in rows]
        bars = ax.barh([j + offset for j, _ in rows], times, 0.135, color=colour, label=label)
        ax.bar_label(bars, [caption(record) for _, record in rows], padding=3, fontsize=8)
    ax.set_yticks(range(len(groups)), [name.replace(" to ", "\nto ") for name in groups])
    ax.set(
        xscale="log", xlabel='time on one core (s); all but "untuned" at their best degree and grid'
    )
    ax.set_xlim(0.01, 10 * ax.get_xlim()[1])
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    fig.legend(loc="outside upper center", ncols=3, frameon=False)
    fig.savefig(path, dpi=110)


def draw(results, folder):
    if races := {
        name: each
        for name, each in results.items()
        if "its full grid" in each and "untuned" in each
    }:
        time_to_accuracy(races, folder / "time-to-accuracy.png")
