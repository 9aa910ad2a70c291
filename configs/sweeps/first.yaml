# A first comparison, of two schemes at the same limits on power and of no radio at all: 15 trials.
#   python -m airfl_lightning sweep configs/sweeps/first.yaml --out sweeps/first --trainer.max_steps 200
name: first
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  model.scheme:
    values: [Ideal, TruncatedInversion, RegularizedInversion]
  model.channel.rho: {value: 0.5}
  model.power.mean_w: {value: 0.01}
  model.learning_rate: {value: 0.1}
  model.network.hidden_sizes: {value: [64]}
  trainer.val_check_interval: {value: 10}
  seed_everything:
    values: [0, 1, 2, 3, 4]
program: airfl_lightning
command: ["${env}", "${interpreter}", -m, "${program}", fit, "${args}"]
