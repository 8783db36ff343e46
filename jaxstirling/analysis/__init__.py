"""Questions about the physics: hysteresis, bifurcations and optimal loads."""
