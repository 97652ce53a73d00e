"""Daemons that tell peers where to find each other."""
