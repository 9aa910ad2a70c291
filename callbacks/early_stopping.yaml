# Lightning's own callbacks see val/accuracy and val/loss. A run that stops early counts as finished.
trainer:
  callbacks+:
    - class_path: EarlyStopping
      init_args:
        monitor: val/accuracy
        mode: max
        patience: 3 # validations
