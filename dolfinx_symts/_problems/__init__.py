"""The public problem classes: arguments, docstrings and little else."""
