import errno

from twisted.logger import Logger, eventAsText
from twisted.python.failure import Failure

from daemonkit.errors import UserError
from daemonkit.logs import Scrubber


def logged(emit, namespace="daemon", **options):
    events = []
    emit(Logger(namespace, observer=events.append))
    Scrubber(**options)(events[0])
    return eventAsText(events[0])


def test_an_unexpected_error_keeps_its_type_and_loses_its_message():
    def emit(log):
        log.failure("It failed", Failure(KeyError("token")))

    assert "KeyError" in logged(emit)
    assert "token" not in logged(emit)
    assert "token" in logged(emit, exception_messages=True)


def test_our_own_errors_are_shown():
    assert "disk is full" in logged(lambda log: log.failure("It failed", Failure(UserError("disk is full"))))


def test_twisted_names_no_peer():
    def emit(log):
        log.info("Timing out {peer}", peer="192.0.2.1", log_system="HTTPChannel,7,192.0.2.1")

    assert "[HTTPChannel] Timing out [scrubbed]" in logged(emit, "twisted.web.http")


def test_a_shortage_is_one_line():
    failure = Failure(OSError(errno.EMFILE, "Too many open files", "/secret"))
    assert logged(lambda log: log.failure("It failed", failure)).endswith("] It failed (Too many open files)")
