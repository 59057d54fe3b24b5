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
  - av>=14.0.1
  - chardet>=7.4
  - cloudpickle>=3
  - imagecodecs
  - matplotlib-base
  - numba>=0.62
  - numpy>=2
  - pillow>=10.2
  - pydantic>=2.7
  - scipy
  - sympy
  - tifffile
  - tomli-w
  - xarray
  - pip
  - pip:
      - .
