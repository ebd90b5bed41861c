"""The inverse transform: the dual frame, the synthesis, and the solve that some boundaries need."""
