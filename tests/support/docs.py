"""The examples in the manual, so that tests can run them."""

import re
import textwrap

from tests.support.needs import ROOT


def page_text(page):
    """``page`` is a name in docs/, such as "rdsys", or "README"."""
    name = page.removesuffix(".rst").removeprefix("docs/")
    return (ROOT / ("README.rst" if name == "README" else f"docs/{name}.rst")).read_text()


def code_blocks(page, language):
    """The text of each ``.. code-block:: LANGUAGE`` on the page, in order."""
    pattern = rf"^( *)\.\. code(?:-block)?:: {re.escape(language)}\n(?:\1 +:.*\n)*((?:\n|\1 +.*\n)+)"
    found = re.finditer(pattern, page_text(page), re.MULTILINE)
    return [textwrap.dedent(block[2]).strip("\n") + "\n" for block in found]
