"""The short way through Adam, against torch's own step."""

from functools import partial

import pytest
import torch as th

from algorithms.training import adam

FUSED = partial(th.optim.Adam, fused=True, lr=0.1)


def descended(make, step):
    """One parameter gets its first gradient late, and another only at every other step."""
    generator = th.Generator().manual_seed(0)
    parameters = [th.nn.Parameter(th.randn(shape, generator=generator)) for shape in ((3, 5), (4,), (2,))]
    optimizer = make(parameters)
    for index in range(8):
        optimizer.param_groups[0]["lr"] *= 0.9
        for one, has_gradient in zip(parameters, (True, index > 3, index % 2), strict=True):
            one.grad = th.randn(one.shape, generator=generator) if has_gradient else None
        step(optimizer)
    return parameters, optimizer.state_dict()["state"]


@pytest.mark.parametrize(
    "make",
    [
        FUSED,
        partial(FUSED, betas=(0.5, 0.7), eps=0.01, maximize=True),
        partial(FUSED, amsgrad=True),
        partial(FUSED, weight_decay=0.1, decoupled_weight_decay=True),
        lambda parameters: FUSED([{"params": parameters[:1]}, {"params": parameters[1:], "lr": 1.0}]),
        th.optim.Adam,
        partial(th.optim.AdamW, fused=True),
        th.optim.RMSprop,
    ],
)
def test_it_changes_no_digit(make):
    th.testing.assert_close(descended(make, adam.step), descended(make, lambda one: one.step()), rtol=0, atol=0)


def test_it_leaves_only_first_steps_to_torch(monkeypatch):
    calls, init_group = [], th.optim.Adam._init_group
    monkeypatch.setattr(th.optim.Adam, "_init_group", lambda *given: calls.append(1) or init_group(*given))
    descended(FUSED, adam.step)
    assert len(calls) == 3


def test_a_users_hook_hears_of_every_step():
    calls = []

    def hooked(parameters):
        optimizer = FUSED(parameters)
        optimizer.register_step_post_hook(lambda *_: calls.append(1))
        return optimizer

    descended(hooked, adam.step)
    assert len(calls) == 8
