#!/bin/bash
# Runs one case on GPUs, with a rank for each:
#     sbatch jobs/gpu.sbatch CASE.toml DIR [--set KEY=VALUE]...
# Give sbatch --ntasks=4 for a box that needs four GPUs, or for four members of an ensemble at a time.
#SBATCH --job-name=coarsen-gpu
#SBATCH --ntasks=1
#SBATCH --gpus-per-task=1
#SBATCH --time=12:00:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"

case_file=${1:?give a case file} directory=${2:?give a run directory}

exec "${launch[@]}" "$python" -m hpc_coarsen run "$case_file" -o "$directory" --backend cuda "${@:3}"
