"""The layers that the ``factored`` engine serves: one file for each family, and this table.

An entry runs in place of torch's function. It gets the ``JointPass``, that function, and the call's arguments.
"""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from airfl_lightning.gradients.layers import convolution, dropout, embedding, linear, normalization

LAYERS: dict[Callable[..., Tensor], Callable[..., Tensor]] = {
    F.linear: linear.linear,
    F.conv1d: convolution.by_client,
    F.conv2d: convolution.conv2d,
    F.conv3d: convolution.by_client,
    F.conv_transpose1d: convolution.by_client,
    F.conv_transpose2d: convolution.by_client,
    F.conv_transpose3d: convolution.by_client,
    F.layer_norm: normalization.layer_norm,
    F.rms_norm: normalization.rms_norm,
    F.group_norm: normalization.group_norm,
    F.batch_norm: normalization.with_statistics,
    F.instance_norm: normalization.with_statistics,
    F.embedding: embedding.embedding,
    F.dropout: dropout.dropout,
    F.dropout1d: dropout.dropout,
    F.dropout2d: dropout.dropout,
    F.dropout3d: dropout.dropout,
}
