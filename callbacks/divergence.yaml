# Every run logs the divergence and its bounds. This leaves out their running means.
trainer:
  callbacks+:
    - class_path: DivergenceMonitor
      init_args:
        running_means: false
