"""The backward passes of the custom operators in `custom_ops`.

In eager mode autograd finds these gradients itself. A custom operator is opaque to it, so its
backward pass must be written out. Doing that by the adjoints avoids running the forward pass again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._cyclic import pad_or_crop
from .._engine.abstract_plan import Wanted
from .._forward.forward_transform import ForwardTransform, PreparedCall
from .._inverse.inverse_transform import InverseTransform
from .._masking import masked_inverse
from .._masking.mask_plans import MaskPlans


class _RecordedCall(NamedTuple):
    """A call whose filters have an autograd graph that leads back to copies of the parameters."""

    key: object
    parameters: Sequence[Tensor]
    call: PreparedCall


class ExplicitGradients:
    """A forward transform, its inverse and its masking, with methods for their gradients.

    `ForwardTransform` describes the arguments `x`, `state` and `complex_pairs`.
    """

    def __init__(
        self, forward: ForwardTransform, inverse: InverseTransform, mask_plans: MaskPlans
    ) -> None:
        self.forward, self.inverse, self.plans = forward, inverse, forward.plans
        self.mask_plans = mask_plans
        self.learned = bool(self.plans.bank.learn)
        self._last_recorded: _RecordedCall | None = None

    def forward_for_training(
        self, x: Tensor, state: Sequence[Tensor], complex_pairs: bool
    ) -> Sequence[Tensor]:
        """Run the forward transform, and keep its learned filters for `forward_gradients`."""
        self._last_recorded = recorded = self._record(x, state, None)
        return self.forward.run(recorded.call, x, complex_pairs)

    def forward_gradients(
        self, grads: Sequence[Tensor], x: Tensor, state: Sequence[Tensor], complex_pairs: bool
    ) -> list[Tensor]:
        """Return the gradients of the forward transform with respect to `x` and the parameters.

        Args:
            grads: The gradient (batch, rows, columns) of each output.
            x: The signals (batch, T). Only pooled power and learned filters need their values.
        """
        earlier, self._last_recorded = self._last_recorded, None
        _, parameters, call = self._record(x, state, earlier)
        plan, extension, filters, _ = call
        if complex_pairs and plan.spec.pooled:  # This case has no fused backward pass.
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                outputs = self.forward.run(call, x, complex_pairs)
            grad_x, *grad_parameters = _vjp(outputs, grads, [x, *parameters])
        else:
            if plan.spec.pooled:
                grad = pad_or_crop(grads[0], plan.pooled_shape[1])
                wanted = Wanted(x=True, filters=self.learned)
                found = plan.power_backward(grad, extension, filters, x, wanted)
            else:
                found = plan.analyse_backward(
                    grads, extension, filters, x if self.learned else None
                )
            assert found.x is not None
            grad_x = found.x
            grad_parameters = _vjp(filters, found.filters, parameters) if self.learned else []
        pairs = zip(grad_parameters, state, strict=False)
        return [grad_x, *(grad.to(parameter.device) for grad, parameter in pairs)]

    def inverse_gradients(
        self,
        grad: Tensor,
        outputs: Sequence[Tensor],
        x: Tensor | None,
        state: Sequence[Tensor],
        exact: bool,
    ) -> list[Tensor]:
        """Return the gradients of the inverse with respect to its `outputs` and the parameters.

        The inverse solves N x = y, where y is the synthesis and N is the normal matrix. N is
        symmetric, so the gradient of y is found by applying the same solve to `grad`.

        Args:
            grad: The gradient (batch, T + extra_samples) of the inverse's result.
            outputs: The coefficients that were inverted. Only learned filters need them.
            x: The inverse's result. Only learned filters need it.
        """
        if self.learned:
            state = [parameter.detach().requires_grad_() for parameter in state]
        length = grad.shape[-1] - self.plans.axis.extra_samples
        with torch.enable_grad():
            synthesis = self.inverse.synthesis(grad, length, state, exact)
        plan, extension = synthesis.plan, synthesis.extension
        grad_y = synthesis.finish(synthesis.cast(grad))
        grad_outputs = []
        for c in plan.analyse(grad_y, extension, synthesis.weighted):
            dtype = grad.dtype.to_complex() if c.is_complex() else grad.dtype
            grad_outputs.append(synthesis.weigh_columns(c).to(dtype).to(grad.device))
        if x is None or not self.learned:
            return grad_outputs
        columns = [synthesis.weigh_columns(output) for output in outputs]
        grad_weighted = plan.analyse_backward(columns, extension, None, grad_y).filters
        with torch.enable_grad():
            product = synthesis.normal_product(grad_y, synthesis.cast(x))
        results = [*synthesis.weighted, product]
        return [*grad_outputs, *_vjp(results, [*grad_weighted, -torch.ones_like(product)], state)]

    def mask_gradients(
        self, grad: Tensor, x: Tensor, mask: Tensor, state: Sequence[Tensor], wanted: Wanted
    ) -> list[Tensor]:
        """Return those that are wanted of the masking's gradients for `x`, the mask and `state`.

        `masked_inverse` gives the shapes.
        """
        if wanted.filters:
            state = [parameter.detach().requires_grad_() for parameter in state]
        with torch.set_grad_enabled(wanted.filters):
            call = self.mask_plans.prepare(x, state)
        *found, grad_learned = masked_inverse.gradients(call, grad, x, mask, wanted)
        if wanted.filters:
            found += _vjp(masked_inverse.learned_tensors(call), grad_learned, state)
        return [tensor for tensor in found if tensor is not None]

    def _record(
        self, x: Tensor, state: Sequence[Tensor], earlier: _RecordedCall | None
    ) -> _RecordedCall:
        """Evaluate the filters with a graph of their own, unless `earlier` has the same ones."""
        length, read = x.shape[-1], self.plans.bank.read(state)
        numbers = [t.is_meta or t.tolist() for t in read.values] if self.learned else []
        key = length, self.plans.key(x, length, read.values), numbers
        if earlier is not None and earlier.key == key:
            return earlier
        leaves = [t.detach().clone().requires_grad_() for t in read.tensors if self.learned]
        with torch.enable_grad():
            call = self.forward.prepare(x, length, read._replace(tensors=leaves or state))
        return _RecordedCall(key, leaves, call)


def _vjp(
    results: Sequence[Tensor], grads: Sequence[Tensor], inputs: Sequence[Tensor]
) -> list[Tensor]:
    """Like `torch.autograd.grad`, but some of the results may be constants."""
    varying = [pair for pair in zip(results, grads, strict=True) if pair[0].requires_grad]
    results, grads = zip(*varying, strict=True)
    found = torch.autograd.grad(results, inputs, grads, materialize_grads=True)
    return [grad.clone() for grad in found]  # An operator's results must not share their memory.
