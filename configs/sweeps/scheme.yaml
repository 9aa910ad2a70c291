# Transmission schemes, each with its own arguments, at two noise powers: 60 trials.
#   python -m airfl_lightning sweep configs/sweeps/scheme.yaml --out sweeps/scheme
# The same file works with `wandb sweep`. What it does not set has the default of `fit`.
name: scheme # the runs' group in W&B
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  config: # each value is a whole variant: any keys of `fit` that belong together
    values:
      - {model.scheme: Ideal}
      - {model.scheme: FullPower}
      - {model.scheme: RegularizedInversion}
      - {model.scheme: TruncatedInversion, model.scheme.threshold: paper}
      - {model.scheme: TruncatedInversion, model.scheme.threshold: optimal}
      - {model.scheme: TruncatedInversion, model.scheme.threshold: 1.0}
  model.channel.noise_dbm:
    values: [-40, -20]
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
