"""A worked example of a callback: how well the received gradient points along the ideal one."""

import pytorch_lightning as pl
import torch.nn.functional as F


class Alignment(pl.Callback):
    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if pl_module.is_logged_round:  # other rounds have no ideal gradient
            reception = pl_module.reception
            pl_module.record({"alignment/cosine": F.cosine_similarity(reception.estimate, reception.ideal, dim=0)})
