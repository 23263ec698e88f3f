"""``python -m website.source`` copies the source into build/source, laid out as it is installed.

mkdocstrings and mypy both read that copy, since neither follows the package-dir mapping.
"""

import shutil

from website.pages import ROOT


def stage_source() -> None:
    """Replace the copy with today's source."""
    package = ROOT / "build" / "source" / "mrope_env"
    shutil.rmtree(package, ignore_errors=True)
    for name in ("", "filters", "agents", "hardware"):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / (name or "mrope_env"), package / name, ignore=ignore)


if __name__ == "__main__":
    stage_source()
