"""Draw grids.png, the README's picture of the method, into this folder."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

COARSE, FINE = 3, 12
SOLVED, MIRRORED, WANTED = "#9ecae9", "#ececec", "#fdd9a8"
PROJECTION = np.array([[1, 0], [0.45, 0.35], [0, 1]])


def cube(ax, left, cells, colour, caption):
    """Draw the three faces that can be seen, each with the lines of its cells."""
    for normal, level in (1, 0), (0, 1), (2, 1):
        origin = level * PROJECTION[normal] + (left, 0)
        i, j = (k for k in range(3) if k != normal)
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) @ PROJECTION[[i, j]]
        ax.fill(*(origin + corners).T, color=colour)
        for along, across in (i, j), (j, i):
            for t in np.linspace(0, 1, cells[across] + 1):
                start = origin + t * PROJECTION[across]
                ax.plot(*np.array([start, start + PROJECTION[along]]).T, color="0.25", lw=0.6)
    ax.text(left + 0.6, -0.15, caption, ha="center", va="top", fontsize=11)


fig, ax = plt.subplots(figsize=(9, 1.9), layout="constrained")
for left, sign, cells, colour, caption in [
    (0.0, "", (FINE, FINE, FINE), WANTED, "never solved"),
    (2.1, "≈", (FINE, COARSE, COARSE), SOLVED, "solved"),
    (4.2, "+", (COARSE, FINE, COARSE), MIRRORED, "mirrored"),
    (6.3, "+", (COARSE, COARSE, FINE), MIRRORED, "mirrored"),
    (8.55, "− 2", (COARSE, COARSE, COARSE), SOLVED, "solved"),
]:
    ax.text(left - 0.18, 0.6, sign, ha="right", va="center", fontsize=18)
    cube(ax, left, cells, colour, caption)
ax.set(aspect="equal", xlim=(-0.05, 10.05), ylim=(-0.4, 1.4))
ax.axis("off")
fig.savefig(Path(__file__).with_name("grids.png"), dpi=130)
