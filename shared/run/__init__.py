"""The loop around a step: seeds, progress, checkpoints, processes and the common verbs."""
