"""Which country and network an address is in, from Tor's geoip files or from MMDB files."""

import gzip
import re
import tempfile
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import partial
from hashlib import sha256
from operator import le, lt
from pathlib import Path
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import maxminddb

from daemonkit.textfile import FileError, content_lines, open_text, trim

TOR_DIRECTORIES = ("/usr/share/tor", "/usr/local/share/tor", "/opt/homebrew/share/tor")
MAX_FILE_BYTES = 2**30

_CHUNK = 2**16
_MMDB_MARK = b"\xab\xcd\xefMaxMind.com"
_MMDB_MARK_WITHIN = 128 * 1024
_GZIP_MARK = b"\x1f\x8b"
_MAPPED_PREFIX = bytes(10) + b"\xff\xff"
_COUNTRY = re.compile(r"[A-Z][A-Z0-9]|\?\?")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\t")
_NO_COUNTRY = ("??", "ZZ")
_pack_ipv6 = partial(inet_pton, AF_INET6)


class Location(NamedTuple):
    """A part that no file knows is None."""

    country: str | None = None
    asn: int | None = None
    network_name: str | None = None


_NOWHERE = Location()
# By their files' content. Parsing an unchanged file at each reload would leave the heap larger for good.
_in_use: "WeakValueDictionary[bytes, _Mmdb | _TorTable]" = WeakValueDictionary()


class GeoIP:
    """Each path is a Tor file, of either family, or an MMDB, gzipped or not. The first to know a part wins.

    Loading blocks, and raises FileError. Afterwards the files may be replaced or removed.
    """

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self.paths = tuple(dict.fromkeys(paths))
        self._tables = [_load(path) for path in self.paths]

    def country(self, address: str | None) -> str | None:
        """An upper-case code. None if it is not known, or if ``address`` is not an IP address."""
        if packed := _pack(address):
            for table in self._tables:
                if country := table.locate(packed).country:
                    return country
        return None

    def locate(self, address: str | None) -> Location:
        packed = _pack(address)
        answers = [table.locate(packed) for table in self._tables] if packed else []
        return Location(*(next(filter(None, part), None) for part in zip(*answers, strict=True)))


def tor_files() -> list[Path]:
    """The files that came with tor (Debian's tor-geoipdb), or none."""
    for directory in TOR_DIRECTORIES:
        if found := [path for name in ("geoip", "geoip6") if (path := Path(directory, name)).is_file()]:
            return found
    return []


def _pack(address: str | None) -> bytes | None:
    if not address:
        return None
    try:
        if ":" in address:
            return _pack_ipv6(address.partition("%")[0]).removeprefix(_MAPPED_PREFIX)
        return inet_pton(AF_INET, address)
    except (OSError, ValueError):
        return None


def _load(path: Path) -> "_Mmdb | _TorTable":
    try:
        with path.open("rb") as file:
            gzipped = file.read(2) == _GZIP_MARK
            size = file.seek(0, 2)
            file.seek(max(0, size - _MMDB_MARK_WITHIN))
            is_mmdb = _MMDB_MARK in file.read(_MMDB_MARK_WITHIN)
            if size > MAX_FILE_BYTES:
                raise _too_large(path)
            file.seek(0)
            digest = sha256()
            while file.tell() < size and (chunk := file.read(_CHUNK)):
                digest.update(chunk)
        table = _in_use.get(digest.digest())
        if table is None:
            table = _in_use[digest.digest()] = _Mmdb(path, gzipped) if gzipped or is_mmdb else _TorTable(path)
        return table
    except (maxminddb.InvalidDatabaseError, gzip.BadGzipFile, zlib.error, EOFError):
        raise FileError(path, "this MMDB file is damaged or cut short") from None
    except OSError as error:
        raise FileError(path, error.strerror or "cannot be read") from None


def _too_large(path: Path) -> FileError:
    return FileError(path, f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes")


class _Mmdb:
    def __init__(self, path: Path, gzipped: bool) -> None:
        # The reader maps its file, and would crash if an update overwrote it, so it gets a copy.
        with gzip.open(path) if gzipped else path.open("rb") as source, tempfile.NamedTemporaryFile() as copy:
            while chunk := source.read(_CHUNK):
                copy.write(chunk)
                if copy.tell() > MAX_FILE_BYTES:
                    raise _too_large(path)
            copy.flush()
            self._reader = maxminddb.open_database(copy.name)

    def locate(self, packed: bytes) -> Location:
        try:
            record: Any = self._reader.get(inet_ntop(AF_INET if len(packed) == 4 else AF_INET6, packed))
        except (ValueError, maxminddb.InvalidDatabaseError):
            # An IPv6 address in an IPv4 file, or a damaged record.
            return _NOWHERE
        if not isinstance(record, dict):
            return _NOWHERE
        # MaxMind and DB-IP nest the code. Other publishers' records are flat.
        country = record.get("country_code") or record.get("country") or record.get("registered_country")
        code = str(country.get("iso_code") if isinstance(country, dict) else country).upper()
        number = str(record.get("autonomous_system_number") or record.get("asn")).removeprefix("AS")
        name = record.get("autonomous_system_organization") or record.get("as_name")
        return Location(
            code if _COUNTRY.fullmatch(code) and code not in _NO_COUNTRY else None,
            int(number) if number.isdecimal() else None,
            name if isinstance(name, str) else None,
        )


class _Ipv6Column(bytearray):
    """Addresses side by side, which as objects would take four times the room."""

    def at(self, index: int) -> bytes:
        return bytes(self[16 * index : 16 * index + 16])


class _TorTable:
    """Lines of ``FIRST,LAST,CC`` or ``FIRST,LAST,CC,ASN``, in ascending order, held in arrays."""

    def __init__(self, path: Path) -> None:
        self._firsts4, self._lasts4, self._places4 = array("I"), array("I"), array("I")
        self._firsts6, self._lasts6, self._places6 = _Ipv6Column(), _Ipv6Column(), array("I")
        self._numbers = _PlaceNumbers()
        line = 1
        with open_text(path) as file:
            while text := file.read(_CHUNK) + file.readline(_CHUNK):
                if not self._add_plain_lines(text):
                    self._add_untidy_lines(text, path, line)
                line += text.count("\n")
        if not (self._places4 or self._places6):
            raise FileError(path, "the file holds no address ranges")
        self._locations = self._numbers.locations

    def _add_plain_lines(self, text: str) -> bool:
        """Several times faster than line by line, for text just as Tor writes it."""
        cells = text.replace("\n", ",").split(",")
        if len(cells) != 3 * text.count("\n") + 1 or cells.pop():
            return False
        try:
            self._add(cells[0::3], cells[1::3], cells[2::3])
        except ValueError:
            return False
        return True

    def _add_untidy_lines(self, text: str, path: Path, first_line: int) -> None:
        for number, line in content_lines(text):
            cells = [trim(cell) for cell in _SEPARATOR.split(line.replace('"', ""))]
            if not any(cells):
                continue
            first, last, country, asn, *_ = [*cells, "", "", ""]
            try:
                self._add([first], [last], [f"{country.upper()},{asn if asn.isdecimal() else ''}"])
            except ValueError as error:
                raise FileError(path, str(error), first_line + number - 1) from None

    def _add(self, firsts: list[str], lasts: list[str], places: list[str]) -> None:
        """Adds all of these ranges, or raises ValueError and adds none."""
        try:
            numbers = array("I", map(self._numbers.__getitem__, places))
            if ":" in firsts[0]:
                starts6, ends6 = list(map(_pack_ipv6, firsts)), list(map(_pack_ipv6, lasts))
            else:
                starts4, ends4 = array("I", map(int, firsts)), array("I", map(int, lasts))
        except (OSError, OverflowError, ValueError):
            raise ValueError("expected FIRST,LAST,COUNTRY as in Tor's geoip files, or a whole MMDB") from None
        if ":" in firsts[0]:
            _check_order(self._lasts6[-16:], starts6, ends6)
            self._firsts6 += b"".join(starts6)
            self._lasts6 += b"".join(ends6)
            self._places6 += numbers
        else:
            _check_order(self._lasts4[-1] if self._lasts4 else -1, starts4, ends4)
            self._firsts4 += starts4
            self._lasts4 += ends4
            self._places4 += numbers

    def locate(self, packed: bytes) -> Location:
        if len(packed) == 4:
            number = int.from_bytes(packed)
            index = bisect_right(self._firsts4, number) - 1
            if index >= 0 and number <= self._lasts4[index]:
                return self._locations[self._places4[index]]
        else:
            index = bisect_right(range(len(self._places6)), packed, key=self._firsts6.at) - 1
            if index >= 0 and packed <= self._lasts6.at(index):
                return self._locations[self._places6[index]]
        return _NOWHERE


def _check_order(previous: Any, firsts: Sequence[Any], lasts: Sequence[Any]) -> None:
    if not (previous < firsts[0] and all(map(le, firsts, lasts)) and all(map(lt, lasts, firsts[1:]))):
        raise ValueError("the ranges must ascend and not overlap")


class _PlaceNumbers(dict[str, int]):
    """Gives each distinct ``CC`` or ``CC,ASN`` its index in ``locations``."""

    def __init__(self) -> None:
        self.locations: list[Location] = []

    def __missing__(self, place: str) -> int:
        country, _, asn = place.partition(",")
        if not _COUNTRY.fullmatch(country):
            raise ValueError(place)
        self.locations.append(Location(None if country in _NO_COUNTRY else country, int(asn or 0) or None))
        self[place] = len(self.locations) - 1
        return self[place]
