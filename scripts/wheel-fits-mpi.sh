#!/usr/bin/env bash
# Usage: wheel-fits-mpi.sh PYTHON
# mpi4py's wheel loads the first libmpi that it finds, and h5py is built against mpicc's. Succeeds if they are the same.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cat >"$scratch/which.c" <<'C'
#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stdio.h>
int main(void) {
    int major, minor;
    Dl_info found;
    MPI_Get_version(&major, &minor);
    return !dladdr(dlsym(RTLD_NEXT, "MPI_Get_version"), &found) || puts(found.dli_fname) < 0;
}
C
mpicc "$scratch/which.c" -o "$scratch/which" -ldl
MPI4PY_RC_INITIALIZE=0 "$1" - "$("$scratch/which")" <<'PYTHON'
import os, sys
from mpi4py import MPI

sys.exit(os.path.realpath(sys.argv[1]) not in open("/proc/self/maps").read())
PYTHON
