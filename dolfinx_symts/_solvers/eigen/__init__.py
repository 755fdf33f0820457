"""Eigenproblems on one grid."""
