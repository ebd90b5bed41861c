"""A bank on a time axis: its boundary, its columns, its adjoint, its inverse and its streams."""
