"""The analysis tools: synchrosqueezing, ridges, coherence, noise levels and phase retrieval."""
