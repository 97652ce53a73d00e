from twisted.application.service import ServiceMaker

rdsys_https = ServiceMaker(
    "rdsys HTTPS distributor",
    "rdsys.distributors.https.tap",
    "Hand out Tor bridges on a web page.",
    "rdsys-https",
)
