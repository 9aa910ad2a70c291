# The setting of Yao, Yang, Xu, Niyato and You (arXiv:2307.12793), on full MNIST.
# "Ours" marks what the paper leaves open.
seed_everything: 0
trainer:
  max_steps: 2000 # ours
data:
  dataset: mnist
  num_clients: 10
  batch_size: 32 # ours
  partition: # ours
    class_path: Shards
    init_args:
      shards_per_client: 2
model:
  network: MLP # its size, 784-200-200-10, is ours
  learning_rate: 0.005
  channel:
    rho: 0.9 # ours
    noise_dbm: -40
    path_loss_exponent: 2.2
    max_distance_m: 500
  power:
    max_w: 0.1
    convention: per_symbol # the reading under which the paper's noise term is right
  scheme:
    class_path: TruncatedInversion
    init_args:
      threshold: paper # `optimal` minimises the corrected bound instead
