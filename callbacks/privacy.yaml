# The worst client's ε. A guarantee needs a fixed bound on the gradients, so this sets one.
model:
  power:
    gradient_bound: 1.0
trainer:
  callbacks+:
    - class_path: PrivacyMonitor
      init_args:
        delta: 1.0e-5
