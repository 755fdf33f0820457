"""The algebra of one grid, with PETSc and SLEPc."""
