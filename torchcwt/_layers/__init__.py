"""The public layers: their options, input checks, parameters and checkpoints."""
