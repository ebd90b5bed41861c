"""Denoising with nothing to tune, which is `functional.denoise`."""
