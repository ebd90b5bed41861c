"""Programs to run and to copy. Each starts as `python -m examples.NAME` in the checkout."""
