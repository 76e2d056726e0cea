"""Statistics of distances: on all pairs, or within random blocks, in SIMD tiles."""
