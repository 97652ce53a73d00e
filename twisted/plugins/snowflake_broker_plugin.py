from twisted.application.service import ServiceMaker

snowflake_broker = ServiceMaker(
    "Snowflake broker",
    "snowflake_broker.tap",
    "Match censored Tor users with volunteer WebRTC proxies.",
    "snowflake-broker",
)
