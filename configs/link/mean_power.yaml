# The two inversions under the same peak limit, 0.1 W, and the same limit on mean power.
#   python -m airfl_lightning link configs/link/mean_power.yaml --out links/mean_power
method: grid
parameters:
  model.scheme:
    values: [TruncatedInversion, RegularizedInversion]
  model.power.mean_w: # the last equals the peak limit, so it never binds
    values: [0.002, 0.005, 0.01, 0.025, 0.05, 0.1]
  model.channel.rho:
    value: 0.9
  model.channel.distances_m:
    value: [50, 100, 150, 200, 250, 300, 350, 400, 450, 500]
  rounds:
    value: 10000
