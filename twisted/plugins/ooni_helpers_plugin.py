from twisted.application.service import ServiceMaker

ooni_helpers = ServiceMaker(
    "OONI helpers",
    "ooniprobe_ctl.helpers.tap",
    "Run the bouncer, collector and test helpers that oonid talks to.",
    "ooni-helpers",
)
