#!/usr/bin/env bash
# Usage: check-wheel.sh VENV [REQUIREMENT]
# Builds the sdist and from it the wheel, installs that (or REQUIREMENT, such as git+file:///path) into a new
# environment outside the checkout, makes the install read-only, and uses it.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

"$1/bin/python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
wheels=("$scratch"/dist/*.whl)
"$1/bin/python" -m zipfile --list "${wheels[0]}" | grep hpc_coarsen/py.typed >/dev/null

cd "$scratch"
"${PYTHON:-python3}" -m venv env
env/bin/python -m pip --quiet --disable-pip-version-check install "${2:-${wheels[0]}}"
chmod -R a-w env

# root ignores permissions unless it gives up the capability.
restricted=()
[[ $(id -u) != 0 ]] || restricted=(setpriv --bounding-set -dac_override)
if "${restricted[@]}" touch env/writable 2>/dev/null; then echo "The install is not read-only" >&2; exit 1; fi

export XDG_CACHE_HOME=$scratch/env/cache  # which can't be written either
coarsen=("${restricted[@]}" env/bin/hpc-coarsen)
"${coarsen[@]}" example | grep chain.sbatch >/dev/null
for name in growth-law ohta-kawasaki; do  # the second has its model in a file of the package
    "${coarsen[@]}" example "$name" >"$name.toml"
    "${restricted[@]}" timeout 300 "${MPIEXEC:-mpirun}" -n 2 env/bin/python -m hpc_coarsen "$name.toml" \
        --set 'grid.shape=[64,64]' --set stop.time=100 --set output.domains.per_decade=5
done
"${coarsen[@]}" movie runs/growth-law
"${coarsen[@]}" movie runs/ohta-kawasaki -o copolymer.gif
"${coarsen[@]}" report runs/growth-law
env/bin/python -c 'from PIL import Image; Image.open("copolymer.gif").convert("L").save("start.png")'
"${coarsen[@]}" -o runs/picture --set initial.file=start.png --set initial.resample=true --set stop.steps=1
"${coarsen[@]}" doctor --backend cuda-emulator  # whose headers are files of the package
env/bin/hpc-coarsen --version
test -s runs/growth-law/movie.mp4
grep data-frames runs/growth-law/report.html >/dev/null
