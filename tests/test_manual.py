"""The manual: its examples run against a real service, and its links lead somewhere.

On these pages, blocks marked `sh` or `python` are run. Those marked `console` need more than a service.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from covnet.local import LocalService

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_SHELL = 'set -eo pipefail; curl() { command curl --silent --show-error --fail-with-body "$@"; }\n'


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.parametrize(
    ("page", "last_words"),
    [
        ("README.md", "After 1,000 rounds, the fitted estimate is about"),
        ("docs/accuracy.md", '"shrinkage"'),
        ("docs/api.md", "10,b,19.2,0.0,true"),
        ("docs/cli.md", "node"),
        ("docs/devices.md", "together"),
        ("docs/faults.md", "plan_version   1"),
        ("docs/field.md", "2,b,18.8"),
        ("docs/nodes.md", "(3, 3)"),
    ],
)
def test_the_examples_run(page, last_words, tmp_path):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    token = "admin" if page == "docs/cli.md" else None
    with LocalService(token=token) as service:
        environment = os.environ | {
            "COVNET_URL": service.url,
            "COVNET_TOKEN": token or "",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "127.0.0.1",
        }
        for language, block in blocks:
            code = re.sub(r"(localhost|127\.0\.0\.1):8000", service.url.removeprefix("http://"), block)
            command = ["bash", "-c", _SHELL + code] if language == "sh" else ["python", "-c", code]
            ran = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
            assert ran.returncode == 0, block + ran.stdout + ran.stderr
    assert last_words in ran.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", prose(ROOT / "README.md")))
    assert linked == {page.name for page in PAGES[1:]}
