from twisted.application.service import ServiceMaker

invariant_broker = ServiceMaker(
    "Invariant broker",
    "routing.invariant.tap",
    "Map server ids to URLs.",
    "invariant-broker",
)
