"""Keeping MPI ranks in step: scopes, shared errors, layouts and the limits of a machine."""
