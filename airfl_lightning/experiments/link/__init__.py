"""The radio alone, with no data and no training. Nothing here imports Lightning."""
