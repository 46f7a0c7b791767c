"""Copies of users' modules: frozen ones, and those through which gradients reach the originals."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_fbsde._core.status import warn

Module = TypeVar("Module", bound=nn.Module)


def duplicate(module: Module, memo: dict[int, Any] | None = None) -> Module:
    """A deep copy. An attribute that cannot be copied, such as a lock, is shared with a warning.

    `memo` is that of `copy.deepcopy`.
    """
    memo = {} if memo is None else memo
    given = dict(memo)
    try:
        return copy.deepcopy(module, memo)
    except Exception:  # Copying runs code of the user's, which may raise anything.
        memo.clear()
        memo |= given
        shared: list[str] = []
        for part in reversed(list(module.modules())):
            for name, value in vars(part).items():
                _stand_in(f"{type(part).__name__}.{name}", value, memo, shared)
            _share_if_needed(type(part).__name__, part, memo, shared)
    if shared:
        warn(
            f"{', '.join(shared)} cannot be deep-copied, so the solver and its controllers share "
            "it with you, and a later change to it changes them. Leave it unchanged, or give it a "
            "__deepcopy__ method."
        )
    return copy.deepcopy(module, memo)


def _stand_in(name: str, value: Any, memo: dict[int, Any], shared: list[str]) -> None:
    """Enter into `memo` what takes the place of the parts of `value` that cannot be copied."""
    if isinstance(value, Tensor):
        if not value.is_leaf:  # part of an autograd graph
            memo.setdefault(id(value), value.detach().clone())
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _stand_in(name, item, memo, shared)
    elif not isinstance(getattr(value, "__self__", value), nn.Module):
        _share_if_needed(name, value, memo, shared)


def _share_if_needed(name: str, value: Any, memo: dict[int, Any], shared: list[str]) -> None:
    try:
        copy.deepcopy(value, dict(memo))
    except Exception:
        memo[id(value)] = value
        shared.append(name)


def working_copy(module: Module, dtype: torch.dtype, device: torch.device) -> Module:
    """A frozen copy in `dtype` on `device`."""
    result = duplicate(module)
    if not set(map(id, result.modules())).isdisjoint(map(id, module.modules())):
        return result  # A shared module is the user's, and is left as it is.
    for part in result.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor):  # Plain attributes would not follow .to().
                delattr(part, name)
                part.register_buffer(name, value, persistent=False)
    return result.to(device, dtype).eval().requires_grad_(False)


Link = tuple[Tensor, Tensor]
"""A user's tensor that requires gradients, and the leaf that stands in for it."""

_SOURCES = "_gradient_sources"


class _Sources(dict[str, Any]):
    """They belong to the user's graph, so copies and pickles have none."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Sources, ()


def _needs_gradient(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_needs_gradient, value))
    return isinstance(value, Tensor) and value.requires_grad


def keep_gradients(module: nn.Module, **given: Any) -> None:
    """Note what the `module`'s attributes of these names were converted from.

    A differentiable solve uses the present value of each one that requires gradients in the
    attribute's place, as a float64 tensor.

    Args:
        module: Your `Dynamics` or `Cost`.
        **given: By attribute name, what your constructor was passed.

    Examples:
        >>> class Spring(fb.Dynamics):
        ...     def __init__(self, stiffness):
        ...         super().__init__(2, 1)
        ...         self.stiffness = fb.tools.as_positive("stiffness", stiffness)
        ...         fb.tools.keep_gradients(self, stiffness=stiffness)
    """
    sources = {name: value for name, value in given.items() if _needs_gradient(value)}
    if sources:
        vars(module).setdefault(_SOURCES, _Sources()).update(sources)


def _stacked(value: Any) -> Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item).to("cpu", torch.float64) for item in value])
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


class _Twinning(TorchFunctionMode):
    """While it is active, the deep copy of a plain tensor is its twin."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.links = list[Link]()

    def moved(self, tensor: Tensor) -> Tensor:
        dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
        return tensor.detach().to(self.device, dtype, copy=True)

    def twin(self, tensor: Tensor) -> Tensor:
        twin = self.moved(tensor)
        if tensor.requires_grad:
            self.links.append((tensor, twin.requires_grad_()))
        return twin

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.twin(args[0]) if func is Tensor.__deepcopy__ else func(*args, **kwargs or {})


def attached_copy(module: Module, device: torch.device) -> tuple[Module, list[Link]]:
    """A float64 copy on `device`, and how its tensors correspond to those of the `module`."""
    memo: dict[int, Any] = {}
    with _Twinning(device) as twinning:
        copy = duplicate(module, memo)
    for original in memo.get(id(memo), ()):  # all that was copied
        made = memo.get(id(original))
        if isinstance(original, nn.Parameter) and isinstance(made, Tensor):
            made.data = twinning.moved(made)
            twinning.links += [(original, made)] * original.requires_grad
        elif isinstance(original, nn.Module) and isinstance(made, nn.Module):
            made.training = False
            for name, value in vars(original).get(_SOURCES, {}).items():
                with torch.enable_grad():
                    source = _stacked(value)
                    source = source if torch.is_tensor(getattr(made, name)) else source.squeeze()
                setattr(made, name, twinning.twin(source))
    return copy, twinning.links


def leaves_of(outputs: Sequence[Tensor]) -> list[Tensor]:
    """All that `outputs` have a gradient in."""
    seen = set()
    found = []
    waiting: list[Any] = [output.grad_fn for output in outputs]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


class _Relay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, outputs: Any, leaves: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.outputs = outputs
        ctx.leaves = leaves
        ctx.devices = [x.device for x in inputs]
        ctx.set_materialize_grads(False)
        return tuple(output.detach().clone() for output in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        used = [k for k, g in enumerate(given) if g is not None and ctx.outputs[k].requires_grad]
        outputs = [ctx.outputs[k] for k in used]
        weights = [given[k] for k in used]
        gradients = torch.autograd.grad(
            outputs,
            ctx.leaves,
            weights,
            retain_graph=True,
            materialize_grads=True,
        )
        return None, None, *(g.to(d) for g, d in zip(gradients, ctx.devices, strict=True))


def relayed(outputs: Sequence[Tensor], links: Sequence[Link], ours: Sequence[Tensor]) -> Any:
    """`outputs`, with gradients in the users' tensors in place of their twins.

    Any number of backward passes may go through them. The leaves in `ours` get none.
    """
    users = {id(twin): original for original, twin in links}
    leaves = [leaf for leaf in leaves_of(outputs) if not any(leaf is own for own in ours)]
    return _Relay.apply(outputs, leaves, *(users.get(id(leaf), leaf) for leaf in leaves))
