"""The public layers: their options, shapes, checkpoints and docstrings."""
