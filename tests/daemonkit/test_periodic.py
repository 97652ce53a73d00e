from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from daemonkit.periodic import Periodic


class PeriodicTests(SynchronousTestCase):
    def start(self, job, **options):
        self.clock = Clock()
        periodic = Periodic(self.clock, 10, job, **options)
        periodic.startService()
        return periodic

    def test_it_outlives_errors(self):
        self.start(lambda: 1 / 0, now=True)
        self.clock.pump([0, 10, 10])
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 3)

    def test_runs_never_overlap(self):
        runs = []
        self.start(lambda: runs.append(Deferred()) or runs[-1])
        self.clock.pump([10] * 5)
        runs[0].callback(None)
        self.clock.advance(9)
        self.assertEqual(len(runs), 1)
        self.clock.advance(1)
        self.assertEqual(len(runs), 2)

    def test_stopping_cancels_a_run_and_leaves_no_timer(self):
        cancelled = []
        periodic = self.start(lambda: Deferred(cancelled.append))
        self.clock.advance(10)
        periodic.stopService()
        self.assertEqual((len(cancelled), self.clock.getDelayedCalls()), (1, []))
