from twisted.internet.selectreactor import SelectReactor
from twisted.trial.unittest import SynchronousTestCase

from daemonkit import clock


class SteadyTimersTests(SynchronousTestCase):
    """A real reactor's timer queue, turned by hand."""

    def setUp(self):
        self.elapsed, self.epoch = 0, 1_000_000
        self.patch(clock, "monotonic", lambda: self.elapsed)
        self.patch(clock, "time", lambda: self.epoch + self.elapsed)
        self.reactor = SelectReactor()
        self.addCleanup(self.reactor.waker.connectionLost, None)
        self.timers = clock.SteadyTimers(self.reactor)
        self.timers.startService()
        self.fired = []

    def set_timer(self, delay):
        return self.reactor.callLater(delay, lambda: self.fired.append(self.elapsed))

    def run_for(self, seconds):
        for _ in range(seconds):
            self.elapsed += 1
            self.reactor.runUntilCurrent()
            self.reactor.runUntilCurrent()

    def check_step(self, step):
        calls = [self.set_timer(delay) for delay in (3, 4, 5, 6, 7)]
        self.run_for(1)
        calls[0].cancel()
        self.epoch += step
        self.set_timer(1)
        self.run_for(2)
        self.assertEqual(self.reactor.seconds(), self.epoch + self.elapsed)
        self.assertEqual(calls[2].getTime() - self.reactor.seconds(), 2)
        calls[4].reset(6)
        self.run_for(10)
        self.assertEqual(self.fired, [2, 4, 5, 6, 9])

    def test_a_step_forward_fires_nothing_early(self):
        self.check_step(86400)

    def test_a_step_back_delays_nothing(self):
        self.check_step(-86400)

    def test_stopping_gives_the_reactor_its_own_clock_back(self):
        self.timers.stopService()
        self.assertIs(self.reactor.seconds, SelectReactor.seconds)
        self.assertEqual(self.reactor.getDelayedCalls(), [])
