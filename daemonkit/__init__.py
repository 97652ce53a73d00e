"""What two or more Waypost daemons share.

This package is the daemons' own plumbing. Other programs may rely only on the names in a
module's ``__all__``.
"""

VERSION = "0.1.0"

__all__ = ["VERSION"]
