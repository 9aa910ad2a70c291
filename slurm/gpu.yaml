# What each trial of a sweep asks of SLURM, with one GPU. Copy it, and fill in your cluster's names.
partition: gpu
account: # empty: your default
time_min: 120 # of one start; a trial that needs longer saves, is requeued and resumes
cpus: 4
gpus: 1
memory_gb: 16
array_limit: 16 # the most trials that run at once
setup: # shell lines before each trial; one that fails ends the job
  - export WANDB_MODE=offline # for nodes without internet; upload later with `wandb sync`
  # - module load cuda
sbatch: # any other long option of sbatch
  # qos: normal
  # constraint: a100
