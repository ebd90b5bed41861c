"""The engine: it plans how to apply a set of filters by FFTs, and applies them and their adjoint.

It knows nothing of wavelets. Start at `plan_spec` for what it is asked, at `strategies` for the
ways it can compute that, and at `abstract_plan` for what a backend must provide.
"""
