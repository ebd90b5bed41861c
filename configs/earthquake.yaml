# Read by default. `python -m examples.earthquake --help` explains each setting.
settings:
  shortest: null
  longest: 6.0
  damping: 0.05
  oscillators: 300
  omega0: 8
  voices_per_octave: 12
  knot_seconds: 0.25
  steps: 400
  learning_rate: 0.1
  worst_weight: 3.0
  arias_weight: 1.5
  smoothness_weight: 0.005
  peak_weight: 0.05
