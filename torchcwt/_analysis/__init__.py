"""Reading the transform: synchrosqueezing, ridges, coherence, noise levels and phase retrieval."""
