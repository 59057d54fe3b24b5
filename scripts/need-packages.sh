#!/usr/bin/env bash
# Usage: need-packages.sh [COMMAND:]PACKAGE...
# Installs each Debian PACKAGE whose COMMAND is not on the PATH, or says what to install where that can't be done.
set -euo pipefail

missing=()
for need in "$@"; do
    if [[ $need != *:* ]] || ! PATH=$PATH:/usr/sbin command -v "${need%%:*}" >/dev/null; then
        missing+=("${need##*:}")
    fi
done
[[ ${#missing[@]} -gt 0 ]] || exit 0

as_root=()
[[ $(id -u) == 0 ]] || as_root=(sudo)
if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
    echo "Installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
        >/dev/null
    exit 0
fi
cat >&2 <<MESSAGE
These are missing, and can't be installed from here: ${missing[*]}
  Debian, Ubuntu:  sudo apt-get install ${missing[*]}
  Fedora:          sudo dnf install openmpi-devel hdf5-openmpi-devel fftw-devel python3-devel; module load mpi
  macOS:           brew install open-mpi hdf5-mpi fftw pkg-config
  A cluster:       load its MPI, FFTW and parallel HDF5 modules (docs/cluster.md)
MESSAGE
exit 1
