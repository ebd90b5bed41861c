"""The backend on `torch.fft`: the definition, for every device and for tracers."""
