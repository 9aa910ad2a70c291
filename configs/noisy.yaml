# 30 dB more noise than in the paper, where the choice of scheme starts to show in the accuracy.
model:
  channel:
    noise_dbm: -10
  scheme: RegularizedInversion
