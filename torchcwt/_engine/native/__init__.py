"""The optional backend in C++, for CPU tensors. Its source is in `src`."""
