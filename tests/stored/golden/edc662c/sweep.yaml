method: grid
parameters:
  config:
    values:
      - {model.scheme.threshold: 0.3, model.network.hidden_sizes: [3]}
      - {model.scheme: RegularizedInversion, model.network: CNN, model.network.channels: [2], data.partition: Dirichlet}
  seed_everything: {values: [0, 1]}
  data.dataset: {value: tiny.npz}
  data.num_clients: {value: 5}
  trainer.max_steps: {value: 4}
  trainer.accelerator: {value: cpu}
  wandb.mode: {value: disabled}
