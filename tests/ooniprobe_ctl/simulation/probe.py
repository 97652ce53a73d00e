"""Runs a nettest in the tests' own process, as oonid would."""

import json
from dataclasses import dataclass

from ooniprobe_ctl.nettests import Context, Verdict, check_arguments, discover, explain, measure


@dataclass
class Measured:
    keys: dict
    verdict: Verdict


async def run(nettest, line=None, *, arguments=None, **context):
    """``context`` holds the fields of a `Context`."""
    from twisted.internet import reactor

    nettest = discover()[nettest] if isinstance(nettest, str) else nettest
    target = line and nettest.parse_input(line)
    keys = await measure(
        nettest, Context(reactor, **context), target, check_arguments(nettest, arguments or {})
    )
    assert "x_aborted" not in keys, keys
    stored = json.loads(json.dumps(keys))
    return Measured(stored, explain(nettest, {"input": target, "test_keys": stored}))
