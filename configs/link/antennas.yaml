# The three receivers against the number of antennas, under the same peak limit and no mean limit.
#   python -m airfl_lightning link configs/link/antennas.yaml --out links/antennas
method: grid
parameters:
  config: # each value is a whole variant: any keys that belong together
    values:
      - {model.scheme: BlindCombining}
      - {model.scheme: UniformForcing, model.scheme.combiner: max_min}
      - {model.scheme: UniformForcing, model.scheme.combiner: csi_aware}
  model.channel.antennas:
    values: [2, 4, 8, 16, 32, 64]
  model.channel.rho:
    value: 0.9
  model.channel.distances_m:
    value: [50, 100, 150, 200, 250, 300, 350, 400, 450, 500]
  rounds:
    value: 4000
