"""Training the weights of `torchcwt.NoiseSuppressor`, or fine-tuning them on your own noise."""
