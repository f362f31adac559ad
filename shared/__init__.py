"""What both samplers stand on: the sphere, files, the run loop and post-processing."""
