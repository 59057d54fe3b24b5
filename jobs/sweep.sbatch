#!/bin/bash
# Runs a case for several values of a key, and writes a report that compares them:
#     sbatch jobs/sweep.sbatch CASE.toml DIR initial.mean 0.0 0.2 0.4
# With --array=0-2 each value gets a job of its own. Submit it again to continue the runs that have not finished.
#SBATCH --job-name=coarsen-sweep
#SBATCH --ntasks=16
#SBATCH --time=12:00:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"

case_file=${1:?give a case file} directory=${2:?give a directory} key=${3:?give a key}
values=("${@:4}")
[[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || values=("${values[SLURM_ARRAY_TASK_ID]:?this task has no value}")

exec "${launch[@]}" "$python" -m hpc_coarsen sweep -o "$directory" -- "$case_file" "$key" "${values[@]}"
