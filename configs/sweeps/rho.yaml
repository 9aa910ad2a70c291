# The quality of the channel estimates, under both rules for the threshold: 50 trials.
#   python -m airfl_lightning sweep configs/sweeps/rho.yaml --out sweeps/rho
# The same file works with `wandb sweep`. What it does not set has the default of `fit`.
name: rho # the runs' group in W&B
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  model.channel.rho: # 1 is a perfect estimate
    values: [0.3, 0.5, 0.7, 0.9, 1.0]
  model.scheme.threshold:
    values: [paper, optimal]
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
