"""The forward transform: the plan and the filters for a length, their cache, and running them."""
