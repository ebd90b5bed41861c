from ..common import training
from .data import NoisyClips
from .model import Suppression

if __name__ == "__main__":
    training.main(Suppression, NoisyClips)
