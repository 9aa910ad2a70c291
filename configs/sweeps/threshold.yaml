# Truncated inversion against its threshold, beside the two rules that choose one: 45 trials.
#   python -m airfl_lightning sweep configs/sweeps/threshold.yaml --out sweeps/threshold
# The same file works with `wandb sweep`. What it does not set has the default of `fit`.
name: threshold # the runs' group in W&B
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  model.scheme.threshold:
    values: [0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, paper, optimal]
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
