#!/bin/bash
# A strong-scaling test: the time of a step on all the job's tasks, then on half of them, and so on.
#     sbatch --ntasks=256 jobs/scaling.sbatch 16384x16384 [FEWEST_RANKS]
#SBATCH --job-name=coarsen-scaling
#SBATCH --ntasks=64
#SBATCH --time=00:30:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"

shape=${1:?give a grid, such as 8192x8192} fewest=${2:-1}

echo "ranks  process grid  ms per step  in exchanges"
for ((ranks = SLURM_NTASKS; ranks >= fewest && ranks >= 1; ranks /= 2)); do
    directory=runs/scaling-$SLURM_JOB_ID/$ranks
    "${launch[@]}" -n "$ranks" "$python" -m hpc_coarsen -o "$directory" --set "grid.shape=[${shape//x/,}]" \
        --set scheme.dt=0.1 --set stop.steps=100 \
        --set 'output={series=false, structure=false, fields=false, checkpoint=false, picture=false}' >/dev/null || exit
    "$python" - "$directory/run.json" <<'PYTHON'
import json, sys

run = json.load(open(sys.argv[1]))
exchange, step = run["timings"]["exchange"], run["timings"]["exchange"] + run["timings"]["sweeps"]
grid = "x".join(map(str, run["process_grid"]))
print(f"{run['ranks']:5}  {grid:>12}  {1000 * step / run['steps']:11.2f}  {exchange / step:12.0%}")
PYTHON
done
