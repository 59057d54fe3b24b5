#!/usr/bin/env bash
# Usage: setup-cuda.sh MAIN_VENV VENV
# An environment with the extra "cuda", which takes half a gigabyte. All else is borrowed from the main environment.
set -euo pipefail
cd "$(dirname "$0")/.."
main=$1 venv=$2

if cmp -s "$main/recipe" "$venv/recipe"; then exit 0; fi
"${PYTHON:-python3}" -m venv --clear "$venv"
packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
printf '%s\n' "$(packages "$main")" "$PWD" >"$(packages "$venv")/main.pth"
"$venv/bin/python" -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["cuda"], sep="\n")' >"$venv/wanted"
"$venv/bin/python" -m pip --quiet --disable-pip-version-check install --requirement "$venv/wanted"
cp "$main/recipe" "$venv/recipe"
