"""Learned denoising of an ECG in the wavelet domain."""
