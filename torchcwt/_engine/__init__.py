"""Plans a set of filters, and applies it and its adjoint. It knows no wavelet."""
