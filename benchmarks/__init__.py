"""Benchmarks of speed and memory against other libraries. `make bench` runs them all."""
