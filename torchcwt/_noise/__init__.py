"""Estimating the level of the noise in wavelet coefficients. It knows no layer."""
