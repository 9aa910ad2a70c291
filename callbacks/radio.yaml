# Every run logs power and energy. This sets the symbol time of a 15 kHz sub-carrier.
trainer:
  callbacks+:
    - class_path: RadioMonitor
      init_args:
        symbol_time_s: 66.7e-6
