"""The command `torchcwt clean`. This needs soundfile and tqdm: the `audio` extra."""
