from twisted.application.service import ServiceMaker

oonid = ServiceMaker(
    "oonid",
    "ooniprobe_ctl.tap",
    "Measure censorship, driven over HTTP.",
    "oonid",
)
