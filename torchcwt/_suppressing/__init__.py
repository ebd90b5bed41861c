"""The pretrained `NoiseSuppressor`: its features, its network and its weights."""
