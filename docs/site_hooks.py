"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SOURCES = [
    *(path for kind in ("py", "toml") for path in ROOT.glob(f"demos/*.{kind}")),
    *(ROOT / name for name in ("LICENSE", "CITATION.cff", "demos/synthetic_oxygen.csv")),
    ROOT / "docs/new_kind.py",
]


def on_files(files, config):
    """Add the README as the first page, and a page for each file that the pages link to."""
    readme = re.sub(r"\]\((?!\w+:)", "](../", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("../docs/", "")))
    for path in SOURCES:
        language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
        page = f"# {path.name}\n\n```{language}\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"source/{path.name}.md", content=page))
    return files


def on_page_markdown(markdown, page, **_):
    """Point links at those pages, and fill the reference from the list of public names."""
    for path in SOURCES:
        link = path.relative_to(ROOT / "docs", walk_up=True).as_posix()
        markdown = markdown.replace(f"]({link})", f"](source/{path.name}.md)")
    if page.file.src_uri == "reference.md":
        public = re.findall(
            r"from (\S+) import ([^_]\w*)", (ROOT / "dolfinbv/__init__.pyi").read_text()
        )
        for module, name in sorted(public, key=lambda pair: (pair[1].islower(), pair[1])):
            markdown += f"\n::: dolfinbv{module}.{name}\n"
    return markdown


def on_page_content(content, **_):
    """Turn displayed LaTeX into MathML, which browsers draw without scripts or web fonts."""
    return re.sub(
        r'(?s)<div class="arithmatex">\\\[(.*?)\\\]</div>',
        lambda found: convert(html.unescape(found[1]), display="block"),
        content,
    )
