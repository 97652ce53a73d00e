"""Small GeoIP files with made-up content."""

from ipaddress import ip_network

from mmdb_writer import MMDBWriter
from netaddr import IPSet


def write_tor_geoip(path, countries):
    """``countries`` maps networks such as ``192.0.2.0/24`` to codes."""
    lines = []
    for network in sorted(map(ip_network, countries), key=lambda each: (each.version, each[0])):
        form = int if network.version == 4 else str
        lines.append(f"{form(network[0])},{form(network[-1])},{countries[str(network)]}\n")
    path.write_text("".join(lines))
    return path


def write_mmdb(path, records):
    """``records`` maps networks to dicts, such as ``{"country": {"iso_code": "IT"}}``."""
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True)
    for network, record in records.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(path))
    return path
