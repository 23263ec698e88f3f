"""The site's pages: those of docs/, the README, CONTRIBUTING.md and the examples.

Every page is written to be read in the repository too, so its links are paths in the repository.
Here they are turned into links within the site.
"""

import ast
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted(
    path.relative_to(ROOT).as_posix()
    for pattern in ("*.py", "*/*.toml", "*/*.yaml")
    for path in (ROOT / "examples").glob(pattern)
)
# For each path outside docs/, the page that shows it.
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "examples": "examples/index.md",
    "examples/lab": "examples/index.md",
} | {path: f"{path}.md" for path in EXAMPLES}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")
TEST_MARK = re.compile(r"^(```\w+) (?:long|hardware)$", re.MULTILINE)


def _summary(path: Path) -> str:
    """Return the first paragraph of a script's docstring, or the first comment of another file."""
    if path.suffix == ".py":
        text = ast.get_docstring(ast.parse(path.read_text("utf-8"))) or ""
        return " ".join(text.split("\n\n")[0].split())
    return path.read_text("utf-8").splitlines()[0].removeprefix("# ")


def _for_site(source: str, page: str) -> str:
    """Point a file's links at their pages, and drop the marks by which the tests skip its code."""

    def within_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = PAGES.get(path, posixpath.relpath(path, "docs"))
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    return TEST_MARK.sub(r"\1", LINK.sub(within_site, (ROOT / source).read_text("utf-8")))


def pages() -> Iterator[tuple[str, str]]:
    """Yield each page's path within the site, and its Markdown."""
    for path in (ROOT / "docs").rglob("*.md"):
        page = path.relative_to(ROOT / "docs").as_posix()
        yield page, _for_site(f"docs/{page}", page)
    for source in ("README.md", "CONTRIBUTING.md"):
        yield PAGES[source], _for_site(source, PAGES[source])
    index = ["# Examples\n\nThese files are in the `examples` folder of a clone.\n"]
    for source in EXAMPLES:
        name, text = source.removeprefix("examples/"), (ROOT / source).read_text("utf-8")
        index.append(f"- [{name}]({name}.md): {_summary(ROOT / source)}")
        yield PAGES[source], f"# {name}\n\n```{Path(source).suffix[1:]}\n{text}```\n"
    yield PAGES["examples"], "\n".join(index)
