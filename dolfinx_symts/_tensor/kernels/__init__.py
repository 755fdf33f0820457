"""Forms on one tensor grid, applied without a mesh or a matrix."""
