"""The time axis: what lies beyond a signal's ends, and the times at which rows are sampled."""
