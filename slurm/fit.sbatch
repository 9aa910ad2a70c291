#!/bin/bash
# One `fit` on several nodes and GPUs, with one task for each GPU. Activate your environment, then:
#
#   sbatch [options of sbatch] slurm/fit.sbatch [flags of fit]
#
# Options on the command line win over those below. Two minutes before the time limit, all tasks stop
# between rounds, the run is saved, and the job is requeued to resume it.
#
#SBATCH --job-name=airfl-fit
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR2@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

# A requeued job keeps its number, and so finds its folder.
run_dir=("--run_dir=runs/slurm-$SLURM_JOB_ID")
for flag in "$@"; do
  if [[ $flag == --run_dir || $flag == --run_dir=* ]]; then run_dir=(); fi
done

# The script's flags come last, because a saved config.yaml names the folder and the devices of its own run.
exec srun --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  python -m airfl_lightning fit "$@" ${run_dir[@]+"${run_dir[@]}"} \
  --trainer.num_nodes="$SLURM_JOB_NUM_NODES" \
  --trainer.devices="$SLURM_NTASKS_PER_NODE" \
  --trainer.enable_progress_bar=false
