"""MkDocs hooks. They bring in what the manual links to outside docs/."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "CHANGELOG.md": "CHANGELOG.md"}
LISTINGS = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "LICENSE", ROOT / "CITATION.cff", *ROOT.glob("examples/*.toml")]
}


def page_of(name):
    return PAGES.get(name) or (f"examples/{Path(name).name}.md" if name in LISTINGS else name.removeprefix("docs/"))


def on_files(files, config):
    for name in PAGES:
        files.append(File.generated(config, page_of(name), content=(ROOT / name).read_text()))
    for name, path in LISTINGS.items():
        files.append(File.generated(config, page_of(name), content=f"# {path.name}\n\n```\n{path.read_text()}```\n"))
    return files


def on_page_markdown(markdown, page, **_):
    outside = "" if page.file.src_uri in PAGES.values() else r"\.\./"
    return re.sub(rf"\]\({outside}([\w./-]+)(?=[#)])", lambda link: f"]({page_of(link[1])}", markdown)
