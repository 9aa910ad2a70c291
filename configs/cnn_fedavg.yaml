# A CNN trained by FedAvg on Dirichlet shards, over four sub-channels.
trainer:
  max_steps: 200
  val_check_interval: 20
data:
  partition:
    class_path: Dirichlet
    init_args:
      alpha: 0.5
model:
  network: CNN
  local_steps: 5
  learning_rate: 0.01
  channel:
    subchannels: 4
