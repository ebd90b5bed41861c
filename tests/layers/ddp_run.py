"""One step of DDP, as a script: Lightning starts the second process by running it again."""

import sys

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

from torchcwt import CWT, ICWT, Scalogram, Shrinkage


def signals(rank):
    """Two signals for each rank, all four of different lengths."""
    generator = torch.Generator().manual_seed(rank)
    return [torch.randn(2, n + 37 * rank, generator=generator) for n in (100, 211)]


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        rows = {"f_min": 0.1, "f_max": 0.3, "n_scales": 6}
        cwt = CWT(learn=("scales", "shape"), **rows)
        self.denoise = nn.Sequential(cwt, Shrinkage(cwt, noise=0.3), ICWT(cwt))
        self.fixed = Scalogram(hop_length=16, signal_length=100, **rows)
        self.learned = Scalogram(hop_length=16, learn="scales", **rows)

    def forward(self, x):
        y = self.denoise(x)
        return (y.square().mean() + self.fixed(y).mean() + self.learned(y).mean()).float()

    def training_step(self, batch):
        return sum(self(x) for x in signals(self.global_rank))

    def validation_step(self, batch):
        self.log("value", self(batch[0]), batch_size=1)

    def on_before_optimizer_step(self, optimizer):
        self.gradients = [parameter.grad.clone() for parameter in self.parameters()]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(
        accelerator="cpu", max_steps=1, enable_model_summary=False, **quiet, **options
    )


if __name__ == "__main__":
    model, run = Model(), trainer(devices=2, strategy="ddp")
    run.fit(model, DataLoader(range(2)))
    # The same again through the wrapper itself, which it enters twice before one backward.
    model.zero_grad()
    wrapped = nn.parallel.DistributedDataParallel(second := Model())
    sum(wrapped(x) for x in signals(run.global_rank)).backward()
    if run.is_global_zero:
        torch.save([model.gradients, [p.grad for p in second.parameters()]], sys.argv[1])
    torch.distributed.barrier()
