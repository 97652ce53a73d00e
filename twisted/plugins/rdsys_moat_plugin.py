from twisted.application.service import ServiceMaker

rdsys_moat = ServiceMaker(
    "rdsys moat distributor",
    "rdsys.distributors.moat.tap",
    "Serve Tor Browser's circumvention settings API.",
    "rdsys-moat",
)
