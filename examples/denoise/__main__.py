from ..common import training
from .data import NoisyECG
from .model import Denoiser

if __name__ == "__main__":
    training.main(Denoiser, NoisyECG)
