#!/usr/bin/env bash
# Usage: setup-mpich.sh MAIN_VENV VENV
# A second environment, as most laptops have it: PyPI's MPICH, and h5py's serial wheel. The other packages, which do
# not depend on the MPI library, are borrowed from the main environment.
set -euo pipefail
cd "$(dirname "$0")/.."
main=$1 venv=$2

if cmp -s "$main/recipe" "$venv/recipe"; then exit 0; fi
"${PYTHON:-python3}" -m venv --clear "$venv"
"$venv/bin/python" -m pip --quiet --disable-pip-version-check install --no-deps --only-binary :all: --no-cache-dir \
    mpich mpi4py h5py
packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
printf '%s\n' "$(packages "$main")" "$PWD" >"$(packages "$venv")/main.pth"
"$venv/bin/python" -c '
import h5py
from mpi4py import MPI
assert MPI.get_vendor()[0] == "MPICH" and not h5py.get_config().mpi'
cp "$main/recipe" "$venv/recipe"
