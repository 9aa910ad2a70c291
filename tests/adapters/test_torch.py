import pytest
import torch

from airfl_lightning.adapters.torch import OnEveryResult, has_gradient_hook, times_changed_in_place


def test_a_change_in_place_shows_in_a_view_of_a_detached_alias():
    tensor = torch.zeros(4)
    alias = tensor.detach().view(2, 2)
    before = times_changed_in_place(alias)
    tensor.add(1)
    assert times_changed_in_place(alias) == before
    tensor.add_(1)
    assert times_changed_in_place(alias) > before


def test_a_gradient_hook_shows_until_it_is_removed():
    tensor = torch.zeros(4, requires_grad=True)
    assert not has_gradient_hook(tensor)
    with tensor.register_hook(torch.neg):
        assert has_gradient_hook(tensor)
    assert not has_gradient_hook(tensor)


@pytest.mark.slow
def test_results_show_that_the_caller_never_gets():
    images, seen = torch.zeros(1, 1, 4, 4, requires_grad=True), []
    with OnEveryResult(seen.append):
        torch.nn.functional.max_pool2d(images, 2)
    assert [tensor.dtype for tensor in seen if tensor.shape == (1, 1, 2, 2)][:2] == [torch.float32, torch.int64]
