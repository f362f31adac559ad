"""Timings of the samplers; see docs/performance.md."""
