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
#SBATCH --signal=USR1@600
set -uo pipefail

# Slurm runs a copy of this file, so the checkout is looked for where the job was submitted.
stillwake=${STILLWAKE:-${SLURM_SUBMIT_DIR:-.}/scripts/stillwake}
most_restarts=${STILLWAKE_RESTARTS:-20}
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}

# One process installs, if that is needed, before the ranks start.
"$stillwake" --version || exit
srun --mpi="${STILLWAKE_PMI:-pmi2}" "$stillwake" "$@"
status=$?

# 75 means that a signal stopped the run, and that its state is saved.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
