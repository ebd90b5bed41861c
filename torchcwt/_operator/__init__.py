"""What a layer calls: the transform and its inverse for tensors of any shape, and streams."""
