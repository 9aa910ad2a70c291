"""Norms and sums by block, entries and rows, for each form of a part, against the gradients written out."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients, DensePart
from airfl_lightning.gradients.layers.embedding import LookedUpRows
from airfl_lightning.gradients.layers.linear import FactoredWeight

CLIENTS = 3


@pytest.mark.slow
@settings(max_examples=80)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 7), st.integers(1, 12) | st.integers(1, 200))
def test_blocks_may_end_anywhere(fan_in, fan_out, unused, num_blocks):
    torch.manual_seed(0)
    a, z, ids = (
        torch.randn(CLIENTS, 4, fan_in).double(),
        torch.randn(CLIENTS, 4, fan_out).double(),
        torch.randint(5, (CLIENTS, 4)),
    )
    parts = [DensePart(z.sum(1)), FactoredWeight(a, z), LookedUpRows(ids, z, 5)]
    one_hot = torch.eye(5).double()[ids]
    pieces = [z.sum(1), torch.einsum("cno,cni->coi", z, a), torch.einsum("cnv,cno->cvo", one_hot, z)]
    rows, placed = torch.zeros(CLIENTS, unused).double(), []
    for part, piece in zip(parts, pieces, strict=True):
        placed.append((slice(rows.shape[1], rows.shape[1] + piece[0].numel()), part))
        rows = torch.cat([rows, piece.flatten(1)], dim=1)
    dimension = rows.shape[1]
    num_blocks = min(num_blocks, dimension)
    blocks, weights = torch.arange(dimension) * num_blocks // dimension, torch.randn(CLIENTS, num_blocks).double()

    for chunk in (ClientGradients(slice(CLIENTS), placed, dimension), DenseGradients(slice(CLIENTS), rows)):
        total = torch.ones(dimension).double()
        chunk.add_weighted_sum(weights, total)
        torch.testing.assert_close(total, 1 + (weights[:, blocks] * rows).sum(0))
        expected = torch.zeros_like(weights).index_add(1, blocks, rows.square())
        torch.testing.assert_close(chunk.block_squared_norms(num_blocks), expected)
        torch.testing.assert_close(chunk.rows(), rows)
        places = torch.randperm(dimension)[: num_blocks - 1].sort().values
        torch.testing.assert_close(chunk.entries(places.numpy()), rows[:, places])


@pytest.mark.slow
@pytest.mark.parametrize("most_kept", [0, 2**23])
def test_a_wide_layer_is_formed_for_a_few_clients_at_a_time(most_kept, monkeypatch):
    monkeypatch.setattr("airfl_lightning.gradients.layers.linear_blocks.MAX_FORMED_ENTRIES", most_kept)
    torch.manual_seed(0)
    a, z = torch.randn(7, 2, 500).double(), torch.randn(7, 2, 400).double()
    factored = ClientGradients(slice(7), [(slice(0, 200_000), FactoredWeight(a, z))], 200_000)
    dense = DenseGradients(slice(7), (z.mT @ a).flatten(1))
    for num_blocks in (333, 1001):  # longer than a row, and shorter
        weights, totals = torch.randn(7, num_blocks).double(), torch.zeros(2, 200_000).double()
        for chunk, total in zip((factored, dense), totals, strict=True):
            chunk.add_weighted_sum(weights, total)
        torch.testing.assert_close(*totals)
        torch.testing.assert_close(factored.block_squared_norms(num_blocks), dense.block_squared_norms(num_blocks))
    places = torch.arange(3, 200_000, 11)
    torch.testing.assert_close(factored.entries(places), dense.rows()[:, places])


@pytest.mark.parametrize(("count", "sizes"), [(2, [2, 2, 1]), (9, [5])])
def test_groups_of_rows_share_one_buffer_that_the_caller_may_spoil(count, sizes):
    torch.manual_seed(0)
    a, z, ids = torch.randn(5, 2, 4), torch.randn(5, 2, 3), torch.randint(4, (5, 2))
    parts = [(slice(1, 13), FactoredWeight(a, z)), (slice(15, 27), LookedUpRows(ids, z, 4))]
    rows = torch.zeros(5, 30)
    rows[:, 1:13], rows[:, 15:27] = (z.mT @ a).flatten(1), (torch.eye(4)[ids].mT @ z).flatten(1)
    for chunk, first in ((ClientGradients(slice(4, 9), parts, 30), 4), (DenseGradients(slice(None), rows), 0)):
        seen, buffers = [], set()
        with torch.autocast("cpu", torch.bfloat16):
            for positions, group in chunk.row_groups(count):
                assert positions == slice(first + sum(map(len, seen)), first + sum(map(len, seen)) + len(group))
                seen.append(group.clone())
                buffers.add(group.fill_(torch.nan).data_ptr())
            torch.testing.assert_close(chunk.entries(torch.arange(30)), rows)
        assert (list(map(len, seen)), len(buffers)) == (sizes, 1)
        torch.testing.assert_close(torch.cat(seen), rows)


def test_float32_keeps_its_digits_over_long_blocks():
    rows = torch.full((1, 2_000_000), 0.1)
    norms = DenseGradients(slice(1), rows).block_squared_norms(2)
    torch.testing.assert_close(norms, torch.full((1, 2), 1e4), rtol=1e-6, atol=0)
