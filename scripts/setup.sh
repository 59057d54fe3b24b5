#!/usr/bin/env bash
# Usage: setup.sh VENV
# Makes a virtual environment with hpc_coarsen and a parallel h5py, on the MPI, FFTW and HDF5 that are here.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1
python=${PYTHON:-python3}

# The environment is good while it was made from the same recipe, in the same place, on the same MPI.
recipe() { { pwd; command -v mpicc || true; cat pyproject.toml scripts/setup.sh; } | cksum; }
if [[ -f $venv/recipe && $(<"$venv/recipe") == "$(recipe)" ]]; then exit 0; fi

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "Python 3.11 or newer is needed: make PYTHON=python3.11 ..." >&2; exit 1; }

# Modules announce FFTW in several ways; mpi4py-fft's build reads FFTW_DIR.
fftw_prefix=${FFTW_DIR:-${FFTW_ROOT:-${FFTW_HOME:-${EBROOTFFTW:-$(pkg-config --variable=prefix fftw3 2>/dev/null || true)}}}}
if [[ -f $fftw_prefix/include/fftw3.h && $fftw_prefix != /usr ]]; then export FFTW_DIR=$fftw_prefix; fi
has_fftw() { echo '#include <fftw3.h>' | "${CC:-cc}" ${FFTW_DIR:+-I"$FFTW_DIR/include"} -E - >/dev/null 2>&1; }

# Tells h5py's build where a parallel HDF5 is, and fails if there is none.
find_hdf5() {
    local wrapper prefix name flags
    wrapper=$(command -v h5pcc || echo /nowhere)
    for prefix in "${HDF5_DIR:-}" "${HDF5_ROOT:-}" "${HDF5_HOME:-}" "${EBROOTHDF5:-}" "${wrapper%/bin/h5pcc}"; do
        if grep -qs 'define H5_HAVE_PARALLEL 1' "$prefix/include/H5pubconf.h"; then export HDF5_DIR=$prefix; return; fi
    done
    unset HDF5_DIR
    for name in "hdf5-$flavour" hdf5; do
        flags=$(pkg-config --cflags "$name" 2>/dev/null) || continue
        # shellcheck disable=SC2086  # the flags are several words
        if [[ $(echo '#include <H5pubconf.h>' | "${CC:-cc}" $flags -E -dM - 2>/dev/null) == *H5_HAVE_PARALLEL\ 1* ]]; then
            export HDF5_PKGCONFIG_NAME=$name
            return
        fi
    done
    return 1
}

needs=()
flavour=openmpi
if ! command -v mpicc >/dev/null; then
    needs+=(openmpi-bin libopenmpi-dev)
elif ! mpicc --showme:version >/dev/null 2>&1; then
    flavour=mpich
fi
has_fftw || needs+=(libfftw3-dev)
find_hdf5 || needs+=("libhdf5-$flavour-dev" pkg-config)
"$python" -c 'import ensurepip' 2>/dev/null || needs+=(python3-venv)
[[ -f $("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] || needs+=(python3-dev)
if [[ ${#needs[@]} -gt 0 ]]; then
    scripts/need-packages.sh "${needs[@]}"
    find_hdf5 || { echo "No parallel HDF5 was found for $(command -v mpicc); set HDF5_DIR to its prefix." >&2; exit 1; }
fi

echo "Setting up $venv; building h5py and mpi4py-fft takes a few minutes, once"
"$python" -m venv "$venv"
pip() { "$venv/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }
pip install --upgrade pip
pip install 'setuptools>=77' wheel cython pkgconfig numpy mpi4py

# Without build isolation, which would compile a second mpi4py; without pip's cache, which may hold another MPI's build.
build() { CFLAGS="${CFLAGS:-} -O0 -g0" pip install --no-build-isolation --no-cache-dir --no-deps --force-reinstall "$@"; }
scripts/wheel-fits-mpi.sh "$venv/bin/python" 2>/dev/null || MPI4PY_BUILD_MPICC=mpicc build --no-binary mpi4py mpi4py
build mpi4py-fft &
fft_build=$!
CC=mpicc HDF5_MPI=ON build --no-binary h5py h5py
wait "$fft_build"
pip install --editable '.[test]'
recipe >"$venv/recipe"
