# Follow Theorem 2: the mean of the squared gradient norm against its bound.
# `callbacks+` appends, so several presets can be given together.
trainer:
  callbacks+:
    - class_path: ConvergenceMonitor
      init_args:
        smoothness: null # L; null estimates it, and logs convergence/bound_estimated
        every_n_rounds: 50 # each measurement passes over the training split
