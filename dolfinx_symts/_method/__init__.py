"""The paper: solve by orbits, mirror and combine. Also the symmetry test and estimates."""
