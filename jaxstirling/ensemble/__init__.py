"""Many members: grids, chunks, devices, clusters and checkpoints."""
