#!/usr/bin/env bash
# The paper's 1,000 CIFAR-10 trainings, ten to a task:
#   sbatch scripts/slurm/cifar10_array.sbatch DATA OUT [more options for replicate]
# To rerun some tasks with --array=..., set SHARDS to the size of the first array.
#SBATCH --job-name=np-cifar10
#SBATCH --array=0-99
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

data=$1 out=$2
shift 2
np-lightning replicate cifar10 --data "$data" --out "$out" --repeats "${REPEATS:-1000}" \
    --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" --jobs 1 "$@"
