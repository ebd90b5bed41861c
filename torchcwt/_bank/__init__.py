"""The filter bank: its rows' frequencies, norm, compensation, learning and minimum phase.

Nothing here depends on the length of a signal.
"""
