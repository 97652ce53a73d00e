"""Measures censorship, driven over HTTP.

`ooniprobe_ctl.client` is the treq client, and `ooniprobe_ctl.nettests` has the interface for plugins.
"""

__all__: list[str] = []
