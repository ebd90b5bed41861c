"""Programs to run and to copy. Start each in the checkout, as `python -m examples.NAME`."""
