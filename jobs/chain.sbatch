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

# A job that saves nothing is tried again, but not for ever. Each job is told where the one before it began.
saved=$(find "$directory/" \( -name 'step-*.h5' -o -name run.json \) 2>/dev/null | sort | cksum)
idle=0
if [[ $saved == "${COARSEN_SAVED:-}" ]]; then idle=$((COARSEN_IDLE + 1)); fi
if ((idle >= ${COARSEN_MOST_IDLE:-3})); then
    echo "The chain ends: $idle jobs in a row saved no new checkpoint in $directory." >&2
    exit 1
fi

# The next job is queued first, so that the chain outlives a dead node or a kill. It starts only if this one fails.
# A job that SLURM has requeued finds the one that it queued before.
next=$(squeue --noheader --user "$(id -u)" --states pending --format '%A %E' |
    awk -v after="afternotok:$SLURM_JOB_ID" '$2 ~ "^" after "([^0-9]|$)" { print $1; exit }')
if [[ -z $next ]] && ((jobs_left > 1)); then
    # Options given to sbatch on the command line are not inherited, so pass on the usual ones.
    options=(--job-name="$SLURM_JOB_NAME" --partition="$SLURM_JOB_PARTITION"
        --time="$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %l)"
        ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} ${SLURM_JOB_QOS:+--qos="$SLURM_JOB_QOS"}
        ${SLURM_NTASKS_PER_NODE:+--ntasks-per-node="$SLURM_NTASKS_PER_NODE"}
        ${SLURM_CPUS_PER_TASK:+--cpus-per-task="$SLURM_CPUS_PER_TASK"}
        ${SLURM_GPUS_PER_TASK:+--gpus-per-task="$SLURM_GPUS_PER_TASK"}
        ${SLURM_GPUS_PER_NODE:+--gpus-per-node="$SLURM_GPUS_PER_NODE"})
    if [[ -n ${SLURM_NTASKS:-} ]]; then
        options+=(--ntasks="$SLURM_NTASKS")
    else
        options+=(--nodes="$SLURM_JOB_NUM_NODES")
    fi
    if [[ -n ${SLURM_MEM_PER_NODE:-} ]]; then
        options+=(--mem="$SLURM_MEM_PER_NODE")
    elif [[ -n ${SLURM_MEM_PER_CPU:-} ]]; then
        options+=(--mem-per-cpu="$SLURM_MEM_PER_CPU")
    fi
    next=$(
        after=$SLURM_JOB_ID
        # These describe this job. Left in the next one's environment, they would contradict its own.
        unset "${!SLURM_MEM_@}" "${!SLURM_JOB_@}" "${!SLURM_NTASKS@}" SLURM_RESTART_COUNT
        COARSEN_JOBS_LEFT=$((jobs_left - 1)) COARSEN_SAVED=$saved COARSEN_IDLE=$idle \
            sbatch --parsable --dependency="afternotok:$after" --kill-on-invalid-dep=yes "${options[@]}" "$0" "$@"
    ) || echo "The next job could not be queued; if this one does not finish the run, submit again." >&2
fi

# SLURM signals this shell as well as the ranks. It must outlive them, to see how they ended.
trap : TERM USR1
record() { cat "$directory/run.json" 2>/dev/null; }
before=$(record)
"${launch[@]}" "$python" -m hpc_coarsen run "$case_file" -o "$directory" "${@:3}"
status=$?

# A launcher that kills the other ranks changes the status, so a failure is read from the run's own record.
after=$(record)
if ((status == 0 || status == 2)) || [[ -e $directory/STOP ]] ||
    [[ $after != "$before" && $after =~ \"status\":\ \"(failed|finished)\" ]]; then
    [[ -z $next ]] || scancel "${next%%;*}"
fi
exit "$status"
