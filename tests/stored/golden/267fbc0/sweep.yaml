method: grid
parameters:
  config:
    values:
      - {model.scheme: UniformForcing, model.channel.antennas: 2, model.channel.rho: Pilots}
      - {model.channel.fading: Rician, model.power.mean_w: 0.01, data.clients_per_round: 3, data.weighting: samples}
  seed_everything: {values: [0, 1]}
  model.network.hidden_sizes: {value: [3]}
  data.dataset: {value: tiny.npz}
  data.num_clients: {value: 5}
  data.partition: {value: Dirichlet}
  trainer.max_steps: {value: 4}
  trainer.accelerator: {value: cpu}
  wandb.mode: {value: disabled}
