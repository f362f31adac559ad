"""The evidence that the samplers are right."""
