"""Design the filter bank: its grid, normalisation, compensation rows and frame function."""
