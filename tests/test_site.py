"""The site builds strictly, needs no network, and has every public name in its reference."""

import inspect
import pkgutil
import re
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import pytest

from tests.helpers import FIXTURES, ROOT, python

PUBLIC = (FIXTURES / "api.txt").read_text().splitlines()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.ids, self.links, self.loads = path.read_text(), set(), [], []
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.ids.add(attributes.get("id"))
        if address := attributes.get("href") or attributes.get("src"):
            (self.links if tag == "a" else self.loads).append(urlsplit(address))


@pytest.fixture(scope="module")
def site():
    result, folder = python("-m", "website", cwd=ROOT), ROOT / "site"
    assert result.returncode == 0, result.stdout + result.stderr
    pages = {path: Page(path) for path in folder.rglob("*.html") if path.name != "404.html"}
    assert len(pages) > len(list((ROOT / "docs").rglob("*.md")))
    return pages


def test_every_link_within_the_site_leads_somewhere(site):
    for path, page in site.items():
        for link in (link for link in page.links + page.loads if not link.scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            assert target.is_file(), (path.name, link)
            assert not link.fragment or link.fragment in site[target].ids, (path.name, link)


def test_every_page_is_in_the_menu():
    listed = re.findall(r"[\w/]+\.md", (ROOT / "mkdocs.yml").read_text())
    for path in (ROOT / "docs").rglob("*.md"):
        assert path.relative_to(ROOT / "docs").as_posix() in listed


def test_no_page_loads_anything_from_the_network(site):
    for path, page in site.items():
        assert page.loads and not any(address.netloc for address in page.loads), path.name


def test_no_markdown_is_left_unrendered(site):
    for path, page in site.items():
        prose = re.sub(r"<(code|script)\b.*?</\1>", "", page.text, flags=re.DOTALL)
        assert not re.findall(r"`|\| --- |\]\(|<p>:::|<p>None</p>|<blockquote", prose), path.name


def test_the_reference_has_every_public_name_setting_status_and_flag(site):
    reference = {path.stem: page for path, page in site.items() if path.parent.name == "reference"}
    ids = set().union(*(page.ids for page in reference.values()))
    commands = dict(re.findall(r'id="mrope-(\w+)"(.*?)</table>', reference["commands"].text, re.S))
    for line in PUBLIC:
        if line.startswith("mrope "):
            _, command, *flags = line.split()
            assert all(f">{flag}<" in commands[command].lower() for flag in flags), line
        else:
            name = re.sub(r"\.(Navigate|Pursue|Room)\.", ".Task.", re.match(r"[\w.]+", line)[0])
            assert re.sub(r".*\.(Config|FilterSettings)\.", "", name) in ids, name


def test_each_argument_is_described():
    """A dataclass describes its fields one by one, and only BenchMARL calls its task's methods."""
    names = {line.split("(")[0] for line in PUBLIC if "(" in line}
    missing = []
    for name in sorted(names):
        called = pkgutil.resolve_name(name)
        if not hasattr(called, "__dataclass_fields__") and "BenchMARLTask." not in name:
            described = re.findall(r"^ +\**(\w+):", inspect.getdoc(called) or "", re.MULTILINE)
            arguments = inspect.signature(called).parameters.keys() - {"self", "args", "kwargs"}
            missing += [f"{name}: {argument}" for argument in arguments - set(described)]
    assert names and not missing
