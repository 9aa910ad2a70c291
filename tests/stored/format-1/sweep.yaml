method: grid
parameters:
  model.network.hidden_sizes: {value: []}
  model.channel.rho: {value: 0.7}
  trainer.max_steps: {value: 4}
  trainer.val_check_interval: {value: 4}
  trainer.accelerator: {value: cpu}
  wandb.mode: {value: disabled}
  seed_everything: {values: [3]}
