# DistilBERT with LoRA, trained over the paper's channel on your table: a column of texts, and one of labels.
# It needs pip install ".[models]".
#   python -m airfl_lightning fit --config configs/distilbert_lora.yaml --data.dataset texts.csv
trainer:
  max_steps: 60
  val_check_interval: 30
data:
  dataset: texts.csv
  tokenizer: ${model.network.init_args.name}
  max_tokens: 24 # enough for one sentence
  partition: IID
  batch_size: 4
model:
  network:
    class_path: Transformers
    init_args:
      name: distilbert/distilbert-base-uncased
      lora:
        r: 4
        lora_alpha: 16
        target_modules: [q_lin, v_lin]
  frozen: [layers.0.pre_classifier] # the head's hidden layer stays random, or d would be eight times as large
  learning_rate: 0.005
  optimizer: Adam
  lr_scheduler:
    class_path: SequentialLR
    init_args:
      milestones: [10]
      schedulers:
        - class_path: LinearLR
          init_args: {start_factor: 0.1, total_iters: 10}
        - class_path: CosineAnnealingLR
          init_args: {T_max: 50}
