"""Applying a mask at a frame rate to the rows of a signal, and inverting, without the full rows."""
