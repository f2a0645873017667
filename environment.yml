# Stillwake's libraries from conda-forge, with Open MPI. See docs/install.md.
name: stillwake
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - openmpi
  # The solver would otherwise take BLIS, with the reference LAPACK.
  - libblas=*=*openblas
  - python-gmsh
  - h5py
  - jinja2
  - matplotlib-base
  - meshio
  - pillow
  - psutil
  - pydantic
  - rich
  - scipy
  - threadpoolctl
  - tomli-w
  - typer
  - pip
  - setuptools
  # Conversions to other libraries, and the environment for reinforcement learning
  - control
  - gymnasium
  # The tests
  - hypothesis
  - ipykernel
  - nbclient
  - pytest
  - pytest-xdist
  - slycot
  - pip:
      - fmpy
      - pymor
      - pyright[nodejs]
