#!/usr/bin/env bash
# Train with DDP, one task per GPU. After pre-emption Slurm runs this script again, --resume goes on from
# the last finished epoch, and the run ends calibrated.
#   sbatch --gpus-per-node=4 scripts/slurm/train.sbatch --config CONFIG --data.root DIR [more options for fit]
#SBATCH --job-name=np-train
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# The job keeps its number when it is requeued, so the number names its checkpoint.
srun --kill-on-bad-exit np-lightning fit "$@" --resume --out "${OUT:-checkpoints/job-$SLURM_JOB_ID.ckpt}" \
    --trainer.strategy ddp --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE"
