"""Kernels whose one source runs on both targets. Each takes a range of items first, and writes each output once."""
