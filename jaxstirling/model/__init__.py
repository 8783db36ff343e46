"""Engines, systems, networks and the equations of motion."""
