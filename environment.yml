# An environment from conda-forge:  micromamba create --file environment.yml
# Then activate it, and install this project with pip.
name: dolfinx-symts
channels:
  - conda-forge
dependencies:
  - fenics-dolfinx >=0.9,<0.12
  - slepc4py
  - libblas=*=*openblas  # The solver may pick a generic BLIS, which is far slower.
  - c-compiler
  - scipy
  - matplotlib-base
  - pip
