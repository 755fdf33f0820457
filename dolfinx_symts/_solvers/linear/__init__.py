"""Linear solves on one grid, and Newton's method."""
