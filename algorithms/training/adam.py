"""A step of the optimiser, without the bookkeeping that takes longer than Adam's arithmetic on small networks."""

import torch as th

OPTIONS = "lr", "eps", "weight_decay", "amsgrad", "maximize"


def step(optimizer: th.optim.Optimizer) -> None:
    """The same as `optimizer.step()`. That still takes the first, and those of any optimiser but the usual one."""
    group = optimizer.param_groups[0]
    parameters = [one for one in group["params"] if one.grad is not None]
    states = [optimizer.state.get(one, {}) for one in parameters]
    if not (states and all(states) and _is_usual(optimizer)):
        optimizer.step()
        return
    means, squares, counts = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
    values, gradients = [one.data for one in parameters], [one.grad for one in parameters]
    beta1, beta2 = group["betas"]
    options = {name: group[name] for name in OPTIONS}
    th._foreach_add_(counts, 1)
    th._fused_adam_(values, gradients, means, squares, [], counts, beta1=beta1, beta2=beta2, **options)


def _is_usual(optimizer: th.optim.Optimizer) -> bool:
    group, *others = optimizer.param_groups
    is_hooked = "step" in vars(optimizer) or optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    is_fused_adam = type(optimizer) is th.optim.Adam and group["fused"]
    return is_fused_adam and not (others or is_hooked or group["amsgrad"] or group["weight_decay"])
