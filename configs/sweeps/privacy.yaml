# Accuracy against ε as the power falls, for softmax regression over 100 clients: 35 trials.
#   python -m airfl_lightning sweep configs/sweeps/privacy.yaml --out sweeps/privacy
name: privacy
project: airfl
method: grid
metric: {name: val/accuracy, goal: maximize}
parameters:
  model.power.max_w:
    values: [1.0e-1, 1.0e-3, 1.0e-5, 1.0e-6, 1.0e-7, 3.0e-8, 1.0e-8]
  model.power.gradient_bound: {value: 1.0}
  model.scheme.threshold: {value: 0.2}
  model.network.hidden_sizes: {value: []}
  model.learning_rate: {value: 0.3}
  data.num_clients: {value: 100}
  data.partition: {value: IID}
  trainer.callbacks: {value: [PrivacyMonitor]}
  trainer.max_steps: {value: 100}
  trainer.val_check_interval: {value: 10}
  seed_everything:
    values: [0, 1, 2, 3, 4]
program: airfl_lightning
command: ["${env}", "${interpreter}", -m, "${program}", fit, "${args}"]
