#!/bin/bash
# Runs one case across as many time limits as it needs:
#     sbatch jobs/chain.sbatch CASE.toml DIR [--set KEY=VALUE]...
# The chain ends when the run finishes or fails. To end it early: touch DIR/STOP
#SBATCH --job-name=coarsen
#SBATCH --ntasks=64
#SBATCH --time=12:00:00

# Adapt these: load the modules that hpc_coarsen was built with, and choose srun or mpirun.
python=${COARSEN_PYTHON:-$PWD/.venv/bin/python}
read -ra launch <<<"${COARSEN_LAUNCH:-srun}"
jobs_left=${COARSEN_JOBS_LEFT:-100}

case_file=${1:?give a case file} directory=${2:?give a run directory}

# The next job is queued first, so that the chain outlives a dead node or a kill. It starts only if this one fails.
next=
if ((jobs_left > 1)); then
    # Options given to sbatch on the command line are not inherited, so pass on the usual ones.
    limit=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %l)
    next=$(COARSEN_JOBS_LEFT=$((jobs_left - 1)) sbatch --parsable --dependency="afternotok:$SLURM_JOB_ID" \
        --kill-on-invalid-dep=yes --job-name="$SLURM_JOB_NAME" --partition="$SLURM_JOB_PARTITION" \
        --ntasks="$SLURM_NTASKS" --time="$limit" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} "$0" "$@") ||
        echo "The next job could not be queued; if this one does not finish the run, submit again." >&2
fi

# SLURM signals this shell as well as the ranks. It must outlive them, to see how they ended.
evicted=
trap 'evicted=yes' TERM
trap : USR1
"${launch[@]}" "$python" -m hpc_coarsen run "$case_file" -o "$directory" "${@:3}"
status=$?

# 75 is an orderly stop with a checkpoint.
if [[ -e $directory/STOP || ($status != 75 && -z $evicted) ]] || ((status == 0)); then
    [[ -z $next ]] || scancel "${next%%;*}"
fi
exit "$status"
