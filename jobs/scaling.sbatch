#!/bin/bash
# A strong-scaling test: the time of a step on all the job's tasks, then on half of them, and so on.
# It ends with a table and a plot.
#     sbatch --ntasks=256 jobs/scaling.sbatch 16384x16384 [FEWEST_RANKS]
#SBATCH --job-name=coarsen-scaling
#SBATCH --ntasks=64
#SBATCH --time=00:30:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"

shape=${1:?give a grid, such as 8192x8192} fewest=${2:-1}

tasks=${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES} # with --nodes alone, each node has one
directory=runs/scaling-$SLURM_JOB_ID

for ((ranks = tasks; ranks >= fewest && ranks >= 1; ranks /= 2)); do
    # Nodes are kept as full as in the whole job. srun would spread fewer ranks over them all, which would flatter those.
    nodes=()
    [[ ${launch[0]} != *srun ]] || nodes=(--nodes $(((ranks * SLURM_JOB_NUM_NODES - 1) / tasks + 1)))
    # A number of ranks that is too many for the grid, or too few for its memory, says so and is left out.
    "${launch[@]}" "${nodes[@]}" -n "$ranks" "$python" -m hpc_coarsen -o "$directory/$ranks" \
        --set "grid.shape=[${shape//x/,}]" --set scheme.dt=0.1 --set stop.steps=100 \
        --set 'output={series=false, structure=false, fields=false, checkpoint=false, picture=false}' >/dev/null
    (($? != 75)) || break # the job is near its time limit
done
"$python" -m hpc_coarsen scaling "$directory"
