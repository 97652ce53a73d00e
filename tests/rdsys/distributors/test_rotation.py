from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from twisted.trial.unittest import SynchronousTestCase

from rdsys.distributors.rotation import Bridge, Rotation, Schedule

DAY = 86_400
KEY = b"k" * 32
MONTHLY = Schedule(num_bridges_per_request=3, rotation_period_hours=24, num_periods=30)
FIXED = Schedule(num_bridges_per_request=3, num_periods=1)
NETWORKS = [f"{first}.{second}.0.1" for first in range(1, 21) for second in range(50)]


def bridges(count, transport="obfs4", **fields):
    return [Bridge(transport, f"{number:040X}", f"{transport} {number}", **fields) for number in range(count)]


def offered(rotation, now=0, **audience):
    return {line for address in NETWORKS for line in rotation.lines_for("obfs4", address, now, **audience)}


class RotationTests(SynchronousTestCase):
    def test_a_network_gets_the_same_lines_for_a_whole_period(self):
        rotation = Rotation(KEY, FIXED, bridges(600))
        for one, same_network, other_network in [
            ("10.1.0.1", "10.1.255.254", "10.2.0.1"),
            ("2001:db8::1", "2001:db8:ffff::9", "2001:db9::1"),
        ]:
            lines = rotation.lines_for("obfs4", one, 0)
            self.assertEqual(len(set(lines)), 3)
            self.assertEqual(rotation.lines_for("obfs4", same_network, DAY - 1), lines)
            self.assertNotEqual(rotation.lines_for("obfs4", other_network, 0), lines)

    def test_each_bridge_is_offered_in_one_period_of_the_cycle(self):
        rotation = Rotation(KEY, MONTHLY, bridges(600))
        days = [offered(rotation, day * DAY) for day in range(30)]
        seen = Counter(line for day in days for line in day)
        self.assertEqual((len(seen), set(seen.values())), (600, {1}))
        self.assertEqual(offered(rotation, DAY - 1), days[0])

    def test_a_second_cycle_reveals_nothing_new(self):
        rotation = Rotation(KEY, MONTHLY, bridges(600))
        self.assertEqual(
            rotation.lines_for("obfs4", "10.1.0.1", 33 * DAY),
            rotation.lines_for("obfs4", "10.1.0.1", 3 * DAY),
        )

    def test_the_key_decides_and_the_order_of_arrival_does_not(self):
        pool = bridges(600)
        first = offered(Rotation(KEY, MONTHLY, pool))
        self.assertEqual(offered(Rotation(KEY, MONTHLY, pool[::-1])), first)
        self.assertNotEqual(offered(Rotation(b"another key", MONTHLY, pool)), first)

    def test_placement_stays_the_same_in_every_release(self):
        """A change here would show every network new bridges on the day of an upgrade."""
        rotation = Rotation(KEY, MONTHLY, bridges(600))
        self.assertEqual(
            rotation.lines_for("obfs4", "10.1.0.1", 20_000 * DAY), ["obfs4 256", "obfs4 479", "obfs4 244"]
        )

    def test_a_new_port_or_another_transport_leads_to_the_same_bridges(self):
        rotation = Rotation(KEY, MONTHLY, bridges(600) + bridges(600, "obfs3"))
        obfs4, obfs3 = (rotation.lines_for(transport, "10.1.0.1", 0) for transport in ("obfs4", "obfs3"))
        self.assertEqual([line.replace("obfs4", "obfs3") for line in obfs4], obfs3)

    def test_a_lost_bridge_is_replaced_by_one_neighbour(self):
        pool = bridges(600)
        before = Rotation(KEY, MONTHLY, pool).lines_for("obfs4", "10.1.0.1", 0)
        rest = [bridge for bridge in pool if bridge.line != before[0]]
        self.assertEqual(Rotation(KEY, MONTHLY, rest).lines_for("obfs4", "10.1.0.1", 0)[:2], before[1:])

    def test_a_small_pool_shows_all_networks_together_only_one_reply(self):
        rotation = Rotation(KEY, MONTHLY, bridges(10))
        self.assertEqual({len(offered(rotation, day * DAY)) for day in range(30)}, {3})

    def test_a_blocked_bridge_is_skipped_for_that_country_only(self):
        pool = bridges(600)
        usual = Rotation(KEY, MONTHLY, pool).lines_for("obfs4", "10.1.0.1", 0)
        pool = [
            replace(each, blocked_in=frozenset(["ru"])) if each.line == usual[0] else each for each in pool
        ]
        rotation = Rotation(KEY, MONTHLY, pool)
        self.assertNotIn(usual[0], offered(rotation, country="ru"))
        self.assertEqual(rotation.lines_for("obfs4", "10.1.0.1", 0, country="ru")[:2], usual[1:])
        self.assertEqual(rotation.lines_for("obfs4", "10.1.0.1", 0, country="ir"), usual)

    def test_address_families(self):
        pool = [
            Bridge("vanilla", "A", "only 4", 4),
            Bridge("vanilla", "B", "only 6", 6),
            Bridge("vanilla", "C", "both 4", 4, "both 6"),
            Bridge("vanilla", "D", "dummy"),
        ]
        rotation = Rotation(KEY, Schedule(num_bridges_per_request=9), pool)
        for version, expected in {
            4: {"only 4", "both 4", "dummy"},
            6: {"only 6", "both 6", "dummy"},
            None: {"only 4", "only 6", "both 4", "dummy"},
        }.items():
            self.assertEqual(set(rotation.lines_for("vanilla", None, 0, ip_version=version)), expected)

    def test_zero_periods_or_hours_means_no_rotation(self):
        for schedule in (Schedule(num_periods=0), Schedule(rotation_period_hours=0)):
            rotation = Rotation(KEY, schedule, bridges(20))
            self.assertEqual([len(offered(rotation, now)) for now in (0, 5 * DAY)], [20, 20])

    def test_an_unknown_transport_has_no_lines(self):
        self.assertEqual(Rotation(KEY, MONTHLY, bridges(5)).lines_for("meek", "10.1.0.1", 0), [])


@settings(derandomize=True, deadline=None, database=None)
@given(
    blocked=st.lists(st.booleans(), max_size=40),
    periods=st.integers(0, 40),
    wanted=st.integers(1, 5),
    address=st.none() | st.ip_addresses().map(str),
    now=st.floats(0, 2**33),
)
def test_nobody_goes_short_while_usable_bridges_exist(blocked, periods, wanted, address, now):
    pool = [
        replace(bridge, blocked_in=frozenset(["ru"] if is_blocked else []))
        for bridge, is_blocked in zip(bridges(len(blocked)), blocked, strict=True)
    ]
    usable = {bridge.line for bridge in pool if not bridge.blocked_in}
    rotation = Rotation(KEY, Schedule(num_bridges_per_request=wanted, num_periods=periods), pool)
    lines = rotation.lines_for("obfs4", address, now, country="ru")
    assert set(lines) <= usable
    assert len(lines) == len(set(lines)) == min(wanted, len(usable))
