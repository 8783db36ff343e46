"""Real engines: SI units, and fitting to measurements."""
