#!/usr/bin/env bash
# A sweep that puts itself back in the queue until it is done. See docs/cluster.md.
#
#   sbatch scripts/sweep.slurm sweep channel --level 4 --re 200:550:50 --group-size 4 -o runs/wake
#
#SBATCH --job-name=stillwake
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@600
set -uo pipefail

# The warning comes to this shell (B:), because it would be lost if no step was running yet.
warned=
trap 'warned=yes' USR1

# Slurm runs a copy of this file, so the checkout is looked for where the job was submitted.
stillwake=${STILLWAKE:-${SLURM_SUBMIT_DIR:-.}/scripts/stillwake}
most_restarts=${STILLWAKE_RESTARTS:-20}
grace_seconds=${STILLWAKE_GRACE:-480}
job=${SLURM_JOB_ID:-}
stopped=75
# In Slurm 22.05, srun does not inherit --cpus-per-task from the job.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
# By default, srun lets the other ranks wait for ever for one that was killed.
export SLURM_WAIT=${SLURM_WAIT:-15}

if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
  # One task has the array's own id, and requeueing that would requeue them all.
  job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
  if [[ ${1:-} == sweep && " $* " != *" --part"[\ =]* ]]; then
    if [ "$SLURM_ARRAY_TASK_MAX" -ge $((SLURM_ARRAY_TASK_MIN + SLURM_ARRAY_TASK_COUNT)) ]; then
      echo "error: the array has gaps, so its parts are unknown. Use --array=1-N." >&2
      exit 2
    fi
    set -- "$@" --part "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN + 1))/$SLURM_ARRAY_TASK_COUNT"
  fi
fi

# Runs a command and passes the warning on. If the command then takes too long to stop, it is
# given up: its finished stages are safe, and the job would be lost at the limit.
run_until_warned() {
  [ -z "$warned" ] || return "$stopped"
  "$@" &
  local child=$! deadline
  while [ -z "$warned" ] && kill -0 "$child" 2>/dev/null; do sleep 0.2; done
  if [ -n "$warned" ]; then
    kill -USR1 "$child" 2>/dev/null
    deadline=$((SECONDS + grace_seconds))
    while kill -0 "$child" 2>/dev/null; do
      if [ "$SECONDS" -ge "$deadline" ]; then
        kill -TERM "$child"
        return "$stopped"
      fi
      sleep 0.2
    done
  fi
  wait "$child"
}

# One process installs, if that is needed, before the ranks start.
run_until_warned "$stillwake" --version &&
  run_until_warned srun --mpi="${STILLWAKE_PMI:-pmi2}" "$stillwake" "$@"
status=$?

# 138 is death by SIGUSR1, of a process that had not started far enough to catch it.
if [ "$status" -eq 138 ] || { [ -n "$warned" ] && [ "$status" -ne 0 ]; }; then
  status=$stopped
fi
if [ "$status" -eq "$stopped" ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
  scontrol requeue "$job"
fi
exit "$status"
