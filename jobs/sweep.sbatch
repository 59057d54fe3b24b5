#!/bin/bash
# A parameter sweep as a job array, with one task for each value of a key:
#     sbatch --array=0-2 jobs/sweep.sbatch CASE.toml DIR initial.mean 0.0 0.2 0.4
# Each task runs into DIR/KEY=VALUE. Submit it again to continue those that have not finished.
#SBATCH --job-name=coarsen-sweep
#SBATCH --ntasks=16
#SBATCH --time=12:00:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"

case_file=${1:?give a case file} directory=${2:?give a directory} key=${3:?give a key}
values=("${@:4}")
setting=$key=${values[${SLURM_ARRAY_TASK_ID:?submit with --array}]:?this task has no value}

exec "${launch[@]}" "$python" -m hpc_coarsen run "$case_file" -o "$directory/${setting//\//_}" --set "$setting"
