"""Functions and eigenpairs on tensor grids, and weighted sums of them."""
