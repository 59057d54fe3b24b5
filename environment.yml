# From the checkout: conda env create -f environment.yml
name: hpc-coarsen
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - openmpi
  - mpi4py>=4
  - mpi4py-fft>=2.0.6
  - h5py=*=mpi_openmpi_*
  - av
  - matplotlib-base
  - numba
  - numpy>=2
  - pillow>=10.1
  - pydantic>=2.7
  - scipy
  - sympy
  - tomli-w
  - xarray
  - pip
  - pip:
      - .
