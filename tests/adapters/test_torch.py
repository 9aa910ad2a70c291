import torch

from airfl_lightning.adapters.torch import has_gradient_hook, times_changed_in_place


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
