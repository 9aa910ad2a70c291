# A ResNet-18 from ImageNet, whose body is frozen and whose new head is trained over the paper's channel.
# It needs pip install ".[models]". With Debian's dataset-fashion-mnist:
#   python -m airfl_lightning fit --config configs/timm_resnet18.yaml --data.root /usr/share/datasets
trainer:
  max_steps: 200
  log_every_n_steps: 10
  val_check_interval: 200
data:
  dataset: fashion_mnist
  partition: IID
  batch_size: 16
model:
  network:
    class_path: Timm
    init_args:
      name: timm/resnet18.a1_in1k
      image_size: 64 # it was trained at 224, which takes about ten times as long
  frozen: [layers.0.conv1, layers.0.bn1, layers.0.layer*]
  learning_rate: 0.01
  optimizer: Adam
  lr_scheduler:
    class_path: CosineAnnealingLR
    init_args:
      T_max: ${trainer.max_steps}
