"""The products that may go through oneDNN, on any processor, against float64."""

import pytest
import torch

from airfl_lightning.gradients import products

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs a torch with oneDNN")


@pytest.fixture
def calls(monkeypatch):
    """Every float32 product goes through oneDNN, and is counted."""
    shapes, kernel = [], products.onednn_product
    monkeypatch.setattr(products, "_FEWEST_MULTIPLICATIONS", 1)
    monkeypatch.setattr(products, "onednn_product", lambda *pair: shapes.append(pair[0].shape) or kernel(*pair))
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"cpu_name": "AMD", "avx512_f": True})
    products.prove_onednn.cache_clear()
    yield shapes
    products.prove_onednn.cache_clear()


def test_any_layout_gives_the_product(calls):
    left, right = torch.randn(2, 3, 40, 40, generator=torch.Generator().manual_seed(0))
    for a in (left[:, :7, :9], left.mT[:, :7, :9], left[:, :14:2, :18:2], left[:, :1, :9].expand(3, 7, 9)):
        for b in (right[:, :9, :5], right.mT[:, :9, :5], right[:, :18:2, :1].expand(3, 9, 5)):
            truth, total = (a.double() @ b.double()).float(), torch.ones(7, 5)
            products.add_product(total, a[0], b[0])
            torch.testing.assert_close((total - 1, products.products(a, b)), (truth[0], truth))
    assert calls.count((7, 9)) == 48


@pytest.mark.parametrize("kernel", [lambda a, b: a @ b + 0.01, lambda a, b: a.missing])
def test_a_kernel_that_fails_its_proof_is_not_used(calls, monkeypatch, kernel):
    monkeypatch.setattr(products, "onednn_product", kernel)
    assert torch.equal(products.products(torch.ones(1, 2, 3), torch.ones(1, 3, 2)), torch.full((1, 2, 2), 3.0))
