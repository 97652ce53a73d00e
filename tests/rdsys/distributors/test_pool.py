import json
from dataclasses import replace

from msgspec import structs
from twisted.internet.defer import CancelledError, Deferred

from daemonkit.errors import UserError
from rdsys.distributors.cache import Cache
from rdsys.distributors.rotation import Schedule
from rdsys.distributors.warmup import WARMUP_SECONDS
from rdsys.resources import Flags
from tests.rdsys.distributors import support
from tests.rdsys.distributors.support import SETTINGS, SOURCE, obfs4, vanilla


def lines(pool, transport="obfs4", **audience):
    return set(pool.rotation.lines_for(transport, "10.1.0.1", 0, **audience))


class PoolTests(support.PoolTestCase):
    def test_follows_each_kind_of_change(self):
        pool = self.start_pool()
        self.backend.send(new=[obfs4(1), obfs4(2), vanilla(3)])
        self.assertEqual(lines(pool), {obfs4(1).line, obfs4(2).line})
        moved = structs.replace(vanilla(3), port=9002)
        self.backend.send(gone=[obfs4(1)], changed=[obfs4(2, blocked_in=("ru",)), moved])
        self.assertEqual(lines(pool), {obfs4(2).line})
        self.assertEqual(lines(pool, country="ru"), set())
        self.assertEqual(lines(pool, "vanilla"), {moved.line})

    def test_a_change_of_flags_rebuilds_nothing(self):
        pool = self.start_pool()
        self.backend.send(new=[obfs4(1)])
        rotation = pool.rotation
        self.backend.send(changed=[obfs4(1, flags=Flags(fast=True))])
        self.assertIs(pool.rotation, rotation)

    def test_serves_while_the_backend_is_down_and_after_a_restart(self):
        pool = self.start_pool()
        self.backend.send(new=[obfs4(1, blocked_in=("ru",))])
        self.assertEqual(pool.health()["status"], "ok")
        self.backend.hang_up()
        for survivor in (pool, self.start_pool()):
            self.assertEqual((lines(survivor), lines(survivor, country="ru")), ({obfs4(1).line}, set()))
            self.assertEqual(
                survivor.health(), {"status": "degraded", "backend": "unreachable", "bridges": 1}
            )

    def test_the_backend_replaces_the_saved_pool_even_with_nothing(self):
        self.start_pool()
        self.backend.send(new=[obfs4(1)])
        restarted = self.start_pool()
        self.backend.send()
        self.assertEqual((lines(restarted), lines(self.start_pool())), (set(), set()))

    def test_first_requests_wait_for_the_backend_but_not_for_long(self):
        for release in (
            lambda: self.backend.send(new=[obfs4(1)]),
            lambda: self.clock.advance(WARMUP_SECONDS),
        ):
            pool = self.start_pool()
            patient, impatient = (Deferred.fromCoroutine(pool.warmup.wait()) for _ in range(2))
            impatient.cancel()
            self.failureResultOf(impatient, CancelledError)
            self.assertNoResult(patient)
            release()
            self.successResultOf(patient)

    def test_a_new_schedule_keeps_the_stream_and_a_new_token_reconnects(self):
        pool = self.start_pool()
        self.backend.send(new=[obfs4(number) for number in range(9)])
        pool.reconfigure(replace(SETTINGS, schedule=Schedule(num_bridges_per_request=5)))
        self.clock.advance(0)
        self.assertEqual((len(lines(pool)), len(self.backend.streams)), (5, 1))
        pool.reconfigure(replace(SETTINGS, source=replace(SOURCE, token="new")))
        self.clock.advance(0)
        self.assertEqual((self.backend.asked[0], len(lines(pool))), ("Bearer new", 2))
        self.backend.send(new=[obfs4(20)])
        self.assertEqual(lines(pool), {obfs4(20).line})


class CacheTests(support.PoolTestCase):
    def test_a_damaged_file_is_ignored(self):
        for content in (b"", b'{"version": 1, "content": [', b'{"version": 1, "content": 5}', b"\xff"):
            (self.folder / "pool.json").write_bytes(content)
            self.assertEqual(lines(self.start_pool()), set())

    def test_a_newer_file_is_refused(self):
        (self.folder / "pool.json").write_text('{"version": 2}')
        self.assertIn("newer Waypost", str(self.assertRaises(UserError, self.start_pool)))

    def test_only_the_last_waiting_content_is_written_and_stopping_waits_for_it(self):
        disk = []

        def in_thread(write):
            disk.append(Deferred().addCallback(lambda _: write()))
            return disk[-1]

        cache = Cache(self.folder / "numbers.json", list[int], in_thread)
        for number in range(4):
            cache.save([number])
        stopping = cache.stopService()
        disk[0].callback(None)
        self.assertNoResult(stopping)
        disk[1].callback(None)
        self.successResultOf(stopping)
        self.assertEqual(len(disk), 2)
        self.assertEqual(
            json.loads((self.folder / "numbers.json").read_text()), {"version": 1, "content": [3]}
        )
