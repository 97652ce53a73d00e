"""The bodies that probes send to the bouncer and the collector."""

from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from daemonkit.errors import HttpError

Name = Annotated[str, Meta(pattern=r"^[0-9A-Za-z_.+-]{1,64}\Z")]
Asn = Annotated[str, Meta(pattern=r"^AS[0-9]{1,10}\Z")]
Country = Annotated[str, Meta(pattern=r"^[A-Za-z]{2}\Z")]

_Body = TypeVar("_Body")


class NewReport(Struct):
    probe_asn: Asn
    probe_cc: Country
    software_name: Name
    software_version: Name
    test_name: Name
    test_version: Name
    format: Literal["json"] = "json"


class Submission(Struct):
    # The measurement, as an object or as a string of JSON.
    content: Raw
    format: Literal["json"] = "json"


class Measurement(Struct):
    """Only what the collector reads. The rest is stored as it came."""

    test_name: Name
    test_keys: Raw
    report_id: Annotated[str, Meta(max_length=256)] | None = None


class Categories(Struct):
    category_codes: list[str] | None = None


class CheckIn(Struct):
    probe_asn: Asn = "AS0"
    probe_cc: Country = "ZZ"
    web_connectivity: Categories | None = None


class ListedUrl(Struct):
    url: str
    category_code: str = "MISC"
    country_code: str = "XX"


def decode(body: Any, kind: type[_Body]) -> _Body:
    """Raises HttpError."""
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError as error:
        raise HttpError(400, str(error)) from None
    except (ValueError, RecursionError):
        raise HttpError(400, "the body is not valid JSON, or is nested too deeply") from None
