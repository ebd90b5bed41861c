"""What the examples share: downloads, files and the training command."""
