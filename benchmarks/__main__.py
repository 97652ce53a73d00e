"""Runs benchmarks and prints a table. The exit status is 1 if a figure misses its bound."""

import argparse
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Figure, Server, Settings

_ROW = "{:<66} {:>14} {:>9} {:>9}  {}"
# It takes ten minutes, so it runs only by name or as a smoke run.
_ON_REQUEST = {"soak"}


def available() -> list[str]:
    """The modules that define ``run(settings)``. The others are their load generators and baselines."""
    modules = sorted(Path(__file__).parent.glob("*.py"))
    return [path.stem for path in modules if re.search(r"^def run\(settings", path.read_text(), re.MULTILINE)]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _bound(figure: Figure, bound: float | None) -> str:
    return "" if bound is None else f"{'≥' if figure.higher_is_better else '≤'} {_number(bound)}"


def _verdict(figure: Figure) -> str:
    if figure.must is None:
        return ""
    if not figure.reaches(figure.must):
        return "MISSED"
    return "aim met" if figure.aim is not None and figure.reaches(figure.aim) else "met"


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(available())} (default: all but soak)")
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, only to show that they run")
    parser.add_argument("--port", type=int, help="measure the server on this loopback port in place of ours")
    parser.add_argument("--pid", type=int, help="that server's process id")
    options = parser.parse_args()
    if unknown := set(options.names) - set(available()):
        parser.error(f"there is no benchmark named {min(unknown)}")
    if (options.port is None) != (options.pid is None):
        parser.error("--port and --pid go together")
    if options.pid is not None:
        if not Path(f"/proc/{options.pid}").exists():
            parser.error(f"there is no process {options.pid}")
        aimable = [
            name for name in available() if hasattr(import_module(f"benchmarks.{name}"), "TAKES_TARGET")
        ]
        if len(options.names) != 1 or options.names[0] not in aimable:
            parser.error(f"with --port, name one of {', '.join(aimable)}")
    return options


def main() -> int:
    options = _parse_arguments()
    target = None if options.pid is None else Server(options.port, options.pid)
    missed = False
    for name in options.names or [each for each in available() if options.smoke or each not in _ON_REQUEST]:
        print(f"\n{_ROW.format(name, 'measured', 'must', 'aim', '')}\n{'-' * 110}", flush=True)
        with tempfile.TemporaryDirectory(prefix="waypost-") as scratch:
            settings = Settings(Path(scratch), options.smoke, target)
            for figure in import_module(f"benchmarks.{name}").run(settings):
                verdict = "" if options.smoke else _verdict(figure)
                missed |= verdict == "MISSED"
                value = f"{_number(figure.value)} {figure.unit}".strip()
                bounds = _bound(figure, figure.must), _bound(figure, figure.aim)
                print(_ROW.format(figure.name, value, *bounds, verdict).rstrip(), flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
