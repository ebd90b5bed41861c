"""Time series classification by pooled wavelet features and a linear classifier."""
