"""The backend on `torch.fft`. It runs on every device and under tracers, and is the reference."""
