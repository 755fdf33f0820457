"""The mathematics of tensor grids, in any dimension, with NumPy and SciPy only."""
