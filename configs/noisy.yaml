# Regularised inversion, with 30 dB more noise than in the paper.
model:
  channel:
    noise_dbm: -10
  scheme: RegularizedInversion
