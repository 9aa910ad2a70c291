"""Sparse updates over a short analog round, after Amiri and Gündüz (arXiv:1901.00844).

python -m airfl_lightning fit --model.transforms examples.sparse_projection.SparseProjection
"""

import torch

from airfl_lightning.transforms import Transform


def hartley(rows):
    """An orthogonal map that is its own inverse, and takes d log d steps where a matrix would take d²."""
    spectrum = torch.fft.fft(rows, norm="ortho")
    return spectrum.real - spectrum.imag


class SparseProjection(Transform):
    """Clients keep their largest entries, and send a few random mixtures of them. The server finds the sparse sum.

    Args:
        kept: The share of the entries that a client keeps.
        sent: The number of mixtures, as a share of the entries. The sum must be several times as sparse.
        iterations: Of the decoder, which is approximate message passing.
    """

    def __init__(self, kept: float = 0.005, sent: float = 0.25, iterations: int = 20):
        self.kept, self.sent, self.iterations = kept, sent, iterations

    def output_size(self, size):
        return max(1, round(self.sent * size))

    def projection(self, context, like):
        """The round's matrix A, as signs before the transform and places after it. Its columns have the norm 1."""
        generator, count = context.shared_generator(), self.output_size(context.size)
        signs = 2 * torch.randint(2, (context.size,), generator=generator) - 1
        places = torch.randperm(context.size, generator=generator)[:count]
        return signs.to(like) * (context.size / count) ** 0.5, places.to(like.device)

    def encode(self, rows, context):
        signs, places = self.projection(context, rows)
        largest = rows.abs().topk(max(1, round(self.kept * context.size))).indices
        sparse = torch.zeros_like(rows).scatter(1, largest, rows.gather(1, largest))
        return hartley(sparse * signs)[:, places]

    def decode(self, rows, context):
        signs, places = self.projection(context, rows)
        guess, residual = rows.new_zeros(len(rows), context.size), rows
        for _ in range(self.iterations):
            noisy = guess + signs * hartley(torch.zeros_like(guess).index_copy(1, places, residual))
            threshold = 1.5 * residual.square().mean(1, keepdim=True).sqrt()
            guess = noisy.sign() * (noisy.abs() - threshold).clamp(min=0)
            memory = residual * guess.count_nonzero(1)[:, None] / len(places)
            residual = rows - hartley(guess * signs)[:, places] + memory
        return guess
