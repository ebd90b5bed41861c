"""The rows of a transform: their grid, norm, compensation, learning and minimum phase."""
