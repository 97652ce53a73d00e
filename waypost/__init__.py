"""The ``waypost`` command and the demo."""
