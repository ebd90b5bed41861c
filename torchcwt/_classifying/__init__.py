"""Features of whole series and a ridge classifier on them, for `torchcwt.sklearn`."""
