seed_everything: 7
run_dir: run
ckpt_path: null
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: 64-true
  logger: null
  callbacks:
  - class_path: airfl_lightning.callbacks.ConvergenceMonitor
    init_args:
      smoothness: null
      every_n_rounds: 1
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 3
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: 3
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  network:
    class_path: own_classes.Small
    init_args:
      middle: dropout
      classes: 3
      notes: null
  channel:
    rho: 0.8
    noise_dbm: -40.0
    path_loss_exponent: 2.2
    max_distance_m: 500.0
    distances_m: null
    subchannels: 1
  power:
    max_w: 0.1
    convention: per_symbol
    gradient_bound: null
  scheme:
    class_path: airfl_lightning.wireless.TruncatedInversion
    init_args:
      threshold: optimal
  learning_rate: 0.05
  optimizer:
    class_path: torch.optim.Adam
    init_args:
      betas:
      - 0.9
      - 0.999
      eps: 1.0e-08
      weight_decay: 0.0
      amsgrad: false
      foreach: null
      maximize: false
      capturable: false
      differentiable: false
      fused: null
      decoupled_weight_decay: false
  lr_scheduler:
    class_path: torch.optim.lr_scheduler.StepLR
    init_args:
      step_size: 2
      gamma: 0.1
      last_epoch: -1
  local_steps: 2
  gradients: auto
data:
  dataset: tiny.npz
  root: null
  num_clients: 5
  batch_size: 4
  partition:
    class_path: airfl_lightning.data.Shards
    init_args:
      shards_per_client: 2
wandb:
  mode: disabled
  project: null
  entity: null
  group: null
  name: null
  tags: []
checkpoint:
  every_n_rounds: 1000
  every_s: 300.0
