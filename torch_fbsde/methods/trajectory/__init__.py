"""Trajectory optimisation, with feedback around the plan and back-offs for chance constraints."""
