from twisted.application.service import ServiceMaker

delegated_routing = ServiceMaker(
    "IPFS delegated router",
    "routing.ipfs.tap",
    "Tell IPFS clients who has some content.",
    "delegated-routing",
)
