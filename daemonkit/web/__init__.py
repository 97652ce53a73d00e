"""Serving a Klein API over HTTP."""
