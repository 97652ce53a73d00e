"""Measures censorship, driven over HTTP."""
