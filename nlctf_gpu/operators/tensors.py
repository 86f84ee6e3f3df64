"""An operator on PyTorch's tensors. This is imported only once a tensor has been passed."""

from typing import TYPE_CHECKING, Any

import torch

from ..errors import InputError

if TYPE_CHECKING:
    from . import Operator


def applied_to_tensor(operator: "Operator", tensor: Any) -> Any:
    """NaN and infinity pass through, since training in mixed precision relies on seeing them."""
    if tensor.is_complex():
        raise InputError(f"the tensor must hold real numbers, not {tensor.dtype}")
    return _Projection.apply(tensor, operator)


class _Projection(torch.autograd.Function):
    """Both derivatives are projections too, so they can be differentiated again."""

    @staticmethod
    def forward(tensor: Any, operator: "Operator") -> Any:
        values = tensor.detach().to(torch.float32)
        device = operator._pairs.for_data_on(values.device.index if values.is_cuda else None).device
        # DLPack shares the memory, and orders the work of the two libraries' streams.
        given = (
            device.xp.from_dlpack(values) if str(values.device) == device.name else values.numpy(force=True)
        )
        made = torch.from_dlpack(operator._apply(given))
        return made.to(tensor.device, tensor.dtype if tensor.is_floating_point() else torch.float32)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, None]:
        return _Projection.apply(gradients[0], ctx.operator.T), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _Projection.apply(tangents[0], ctx.operator)
