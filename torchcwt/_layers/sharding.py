"""Parameters that FSDP2 has sharded. Outside the forward pass, each is a `DTensor`."""

from typing import Any

from torch import Tensor


def gathered(parameter: Any) -> Tensor:
    """Return a whole parameter, differentiably. If it is sharded, all ranks must call this."""
    return parameter.full_tensor() if hasattr(parameter, "full_tensor") else parameter


def distributed_like(values: Tensor, parameter: Any) -> Tensor:
    """Return the whole tensor `values` in the dtype, the place and the sharding of `parameter`."""
    values = values.to(parameter.dtype).to(parameter.device)
    if not hasattr(parameter, "full_tensor"):
        return values
    from torch.distributed.tensor import DTensor  # Importing this is slow.

    # A tensor that is taken to be replicated is sharded without any communication.
    return DTensor.from_local(values, parameter.device_mesh).redistribute(
        placements=parameter.placements
    )
