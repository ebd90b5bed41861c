"""The code that the examples share: downloads, file readers and the training command."""
