# Split the divergence into misalignment, CSI error and noise, to see what would lower it.
trainer:
  callbacks+:
    - class_path: ErrorBudgetMonitor
