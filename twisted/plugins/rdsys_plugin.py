from twisted.application.service import ServiceMaker

rdsys = ServiceMaker(
    "rdsys backend",
    "rdsys.tap",
    "Stream Tor bridges from the bridge authority to distributors.",
    "rdsys",
)
