"""A `Scalogram` and an `ApplyMask` as real strided convolutions, which every runtime has."""
