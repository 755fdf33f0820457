# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Example 4: helium, as the paper sets it
#
# The Kohn–Sham equation of helium with X$\alpha$ exchange, $\alpha = 0.77298$,
#
# $$\Big(-\tfrac12\Delta - \frac{2}{|x|} + \int\frac{\rho(y)}{|x - y|}\,dy
#   - \tfrac32\alpha\big(\tfrac3\pi\rho\big)^{1/3}\Big)u = \lambda u, \qquad \rho = 2|u|^2,$$
#
# on uniform grids in $[-5, 5]^3$ with degree 1. Such grids resolve the cusp at the nucleus
# poorly; `demo_atoms.py` shows what grading and degree 4 achieve.

# +
from comparison import compare, show

import dolfinx_symts as symts
from dolfinx_symts.kohn_sham import KohnShamProblem

ENERGY, EIGENVALUE = -2.861678, -0.582886  # from a radial solver
found = {}


def solve(fine, coarse, **method):
    grid = symts.TwoScaleGrid(coarse, fine, box=(-5.0, 5.0))
    result = KohnShamProblem(grid, charge=2, alpha=0.77298, **method).solve()
    found[result.report.method, fine, coarse] = energy, eigenvalue = (
        result.energy,
        result.eigenvalues[0],
    )
    errors = {"energy error": energy - ENERGY, "eigenvalue error": eigenvalue - EIGENVALUE}
    return result.report, errors


# -

# `--full` runs all six rows with every method.

# +
rows = [(32, 18), (40, 20), (48, 22), (58, 24), (68, 26), (78, 28)]
compare("example4", solve, rows, quick=(2, 2, 4))

show(f"\n{'method':12}   grid      energy  eigenvalue")
for (method, fine, coarse), (energy, eigenvalue) in sorted(found.items()):
    show(f"{method:12} {fine:3}/{coarse:<2} {energy:11.6f} {eigenvalue:11.6f}")
