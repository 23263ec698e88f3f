"""``python -m website`` writes the site's pages into build/docs, and builds them into site/."""

import json
import shutil
import subprocess
import sys

from website import reference
from website.pages import ROOT, pages
from website.source import stage_source

STAGED, SITE = ROOT / "build" / "docs", ROOT / "site"


def stage_pages() -> None:
    """Write every page, with its pictures and our additions to the theme."""
    shutil.rmtree(STAGED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGED)
    shutil.copytree(ROOT / "website" / "theme", STAGED / "theme")
    for name, markdown in pages():
        (STAGED / name).parent.mkdir(parents=True, exist_ok=True)
        (STAGED / name).write_text(reference.filled_in(markdown), "utf-8")


def embed_search_worker() -> None:
    """Give iframe-worker.js the source of the theme's search worker."""
    (worker,) = SITE.glob("assets/javascripts/workers/search.*.min.js")
    with (SITE / "theme" / "iframe-worker.js").open("a", encoding="utf-8") as script:
        script.write(f"const searchWorker = {json.dumps(worker.read_text('utf-8'))};\n")


stage_pages()
stage_source()
if subprocess.call([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT):
    sys.exit(1)
embed_search_worker()
