# A starting point for CIFAR-10, sized for a GPU. NOT RUN on the real data, so we claim no accuracy for it.
trainer:
  max_steps: 20000
  log_every_n_steps: 10
  val_check_interval: 500
data:
  dataset: cifar10
  partition: IID
  augmentation: CropAndFlip
model:
  network:
    class_path: ResNet
    init_args:
      depth: 20
  learning_rate: 0.1
  optimizer:
    class_path: SGD
    init_args:
      momentum: 0.9
      weight_decay: 5e-4
  lr_scheduler:
    class_path: CosineAnnealingLR
    init_args:
      T_max: ${trainer.max_steps}
