"""Run folders: atomic writes, immutable pieces, the header and locks."""
