"""What needs DOLFINx, UFL or Basix: meshes, the DOF map, forms, assembly and output."""
