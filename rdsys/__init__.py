"""Takes Tor bridges from the bridge authority and streams them to distributors.

A distributor imports `rdsys.client`.
"""

__all__: list[str] = []
