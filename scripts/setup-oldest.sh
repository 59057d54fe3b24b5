#!/usr/bin/env bash
# Usage: setup-oldest.sh MAIN_VENV VENV
# A second environment, with the oldest version of each dependency that pyproject.toml allows. The tools that the tests
# need are borrowed from the main environment.
set -euo pipefail
cd "$(dirname "$0")/.."
main=$1 venv=$2

if cmp -s "$main/recipe" "$venv/recipe"; then exit 0; fi
"${PYTHON:-python3}" -m venv --clear "$venv"
pip() { "$venv/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }
"$venv/bin/python" -c '
import tomllib
with open("pyproject.toml", "rb") as file:
    print(*(each.replace(">=", "==") for each in tomllib.load(file)["project"]["dependencies"]), sep="\n")' >"$venv/oldest.txt"
CFLAGS="${CFLAGS:-} -O0 -g0" pip install --no-cache-dir --requirement "$venv/oldest.txt"
packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
printf '%s\n' "$(packages "$main")" "$PWD" >"$(packages "$venv")/main.pth"
cp "$main/recipe" "$venv/recipe"
