"""The Snowflake broker, which matches censored Tor users with volunteer WebRTC proxies.

Run it as ``twistd snowflake-broker``. Programs talk to it with `snowflake_broker.client`.
"""

__all__: list[str] = []
