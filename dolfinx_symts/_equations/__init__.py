"""Each kind of problem: how it is solved on one grid, and how its solutions add up."""
