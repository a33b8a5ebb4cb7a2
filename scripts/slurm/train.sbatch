#!/usr/bin/env bash
# Train with DDP, one task per GPU. After pre-emption, or at the time limit, Slurm runs this script again,
# --resume goes on from the last finished epoch, and the run ends calibrated.
#   sbatch --gpus-per-node=4 scripts/slurm/train.sbatch --config CONFIG --data.root DIR [more options for fit]
#SBATCH --job-name=np-train
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# To this shell alone: Lightning would answer the signal with a mid-epoch checkpoint of its own.
#SBATCH --signal=B:USR1@120
set -euo pipefail

# The job keeps its number when it is requeued, so the number names its checkpoint.
out=${OUT:-checkpoints/job-$SLURM_JOB_ID.ckpt}
last_epoch() { ls -i --full-time "${out%.ckpt}.training.ckpt" 2>/dev/null || true; }
at_start=$(last_epoch)

# Slurm requeues a pre-empted job by itself, but not one that runs out of time.
near_the_limit() {
    if [ "$(last_epoch)" = "$at_start" ]; then
        echo "No epoch ended within the time limit, so the job is not requeued. Raise --time." >&2
    else
        scontrol requeue "$SLURM_JOB_ID"
    fi
}
trap near_the_limit USR1

# In the background, since the shell handles no signal while it waits for a foreground command.
srun --kill-on-bad-exit np-lightning fit "$@" --resume --out "$out" \
    --trainer.strategy ddp --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" &
training=$!
while kill -0 "$training" 2>/dev/null; do wait "$training" || true; done
wait "$training"
