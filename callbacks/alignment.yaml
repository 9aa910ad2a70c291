# A callback of your own, from alignment.py. The class path is found from the working folder.
trainer:
  callbacks+:
    - class_path: callbacks.alignment.Alignment
