"""Axes, families of grids, and the schemes that combine them."""
