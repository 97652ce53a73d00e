"""ISO 3166 countries."""

from functools import cache

import pycountry


@cache
def country_names() -> dict[str, str]:
    """By upper-case code. Kosovo has no official one, but GeoIP files and the test lists use XK."""
    return {each.alpha_2: getattr(each, "common_name", each.name) for each in pycountry.countries} | {
        "XK": "Kosovo"
    }


def country_code(text: str) -> str:
    """In upper case. Raises ValueError."""
    code = text.strip().upper()
    if not text.isascii() or code not in country_names():
        raise ValueError(f'"{text[:60]}" is not a valid ISO country code')
    return code
