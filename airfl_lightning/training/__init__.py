"""What the LightningModule hands off: preparing, evaluating, logging, and the rules for its Trainer."""
