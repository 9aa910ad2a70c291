# What each trial of a sweep asks of SLURM, on CPUs. Copy it, and fill in your cluster's names:
#   python -m airfl_lightning sweep configs/sweeps/rho.yaml --out sweeps/rho --executor slurm --profile slurm/cpu.yaml
partition: # empty: the cluster's default
account:
time_min: 60 # of one start; a trial that needs longer saves, is requeued and resumes
cpus: 1 # also the number of threads
memory_gb: 4
array_limit: 64 # the most trials that run at once
setup: [] # shell lines before each trial, such as [module load python/3.11]
