# A ResNet with BatchNorm, trained over the paper's channel. With Debian's dataset-fashion-mnist:
#   python -m airfl_lightning fit --config configs/resnet_fashion_mnist.yaml --data.root /usr/share/datasets
trainer:
  max_steps: 500
  log_every_n_steps: 10
  val_check_interval: 125
data:
  dataset: fashion_mnist
  partition: IID
model:
  network:
    class_path: ResNet
    init_args:
      depth: 8
  learning_rate: 0.1
  optimizer:
    class_path: SGD
    init_args:
      momentum: 0.9
  lr_scheduler:
    class_path: CosineAnnealingLR
    init_args:
      T_max: ${trainer.max_steps}
