# The number of clients K, which share one training set: 25 trials.
#   python -m airfl_lightning sweep configs/sweeps/clients.yaml --out sweeps/clients
# The same file works with `wandb sweep`. What it does not set has the default of `fit`.
name: clients # the runs' group in W&B
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  data.num_clients: # distances are drawn, so the farthest client tends to be farther for a larger K
    values: [5, 10, 20, 50, 100]
  seed_everything: # one seed gives every setting the same data and weights, so comparisons are paired
    values: [0, 1, 2, 3, 4]
program: airfl_lightning
command:
  - ${env}
  - ${interpreter}
  - -m
  - ${program}
  - fit
  # Flags that all trials share go here, such as the base config: - --config=configs/paper.yaml
  - ${args}
