"""A step of FSDP2 in two processes, for a model that is built on `meta`. This is a script."""

import sys
from pathlib import Path

import torch
from torch import distributed, nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

from torchcwt import CWT, ICWT, Shrinkage


def build(noise=0.3):
    cwt = CWT(f_min=0.1, f_max=0.3, n_scales=5, learn=("scales", "shape"))
    return nn.Sequential(cwt, Shrinkage(cwt, noise=noise), ICWT(cwt))


def train(model, gather):
    """Take a step on a signal that all ranks share, and return what the layers then report."""
    (cwt, shrinkage, _), x = model, torch.sin(torch.arange(200.0) ** 2)[None]
    results = [shrinkage.thresholds]
    model(x).square().mean().backward()
    cwt.frame_penalty().backward()
    results += [gather(parameter.grad) for parameter in model.parameters()]
    torch.optim.SGD(model.parameters(), 0.1).step()
    set_model_state_dict(model, get_model_state_dict(model))
    results += [cwt.frequencies, cwt.frame_penalty(), shrinkage.calibrate(cwt(x)).thresholds]
    shrinkage.reset_parameters()
    return [tensor.detach() for tensor in (*results, shrinkage.thresholds)]


def check_half_precision(mesh):
    """Follow the recipe of compatibility.md, with a policy and with a cast."""
    x = 1e-4 * torch.sin(torch.arange(200.0) ** 2)[None].bfloat16()
    for policy in MixedPrecisionPolicy(torch.bfloat16), MixedPrecisionPolicy():
        model = Network()
        expected = model.front(x).detach()
        model = model if policy.param_dtype else model.bfloat16()
        for layer in model.modules():
            if isinstance(layer, CWT | Shrinkage):
                fully_shard(layer, mesh=mesh)
        fully_shard(model, mesh=mesh, mp_policy=policy)
        features, output = model(x)
        torch.testing.assert_close(features, expected, rtol=0, atol=1e-10)
        output.sum().backward()
        assert all(p.grad.full_tensor().isfinite().all() for p in model.parameters())


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.front, self.head = build(noise=5e-5), nn.Linear(200, 2)

    def forward(self, x):
        return (features := self.front(x)), self.head(features.bfloat16())


def main(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    with torch.device("meta"):
        model = build()
    fully_shard(model, mesh=(mesh := distributed.init_device_mesh("cpu", (2,))))
    results = train(model.to_empty(device="cpu"), lambda tensor: tensor.full_tensor())
    check_half_precision(mesh)
    if rank == 0:
        torch.save(results, folder / "results.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.spawn(main, (Path(sys.argv[1]),), nprocs=2)
