from ..common import training
from .data import SpokenDigits
from .model import DigitClassifier

if __name__ == "__main__":
    training.main(DigitClassifier, SpokenDigits)
