"""Run folders: immutable pieces, and ``posterior.nc`` assembled from them."""
