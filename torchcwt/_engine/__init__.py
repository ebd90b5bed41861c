"""Apply a bank of filters and its adjoint. Nothing here knows what a wavelet is."""
