"""Makes a site of pages that are written to be read in the repository: `make docs`.

The README becomes the front page, the files that pages link to outside docs/ are copied in,
formulas become MathML, and the docstrings of the public names become a page.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import tdlb_framework as tdlb

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"(```.*?```|`[^`\n]*`)", re.DOTALL)
FORMULA = re.compile(r"\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)
OUTSIDE = re.compile(r"\]\(\.\./([\w./-]+)")


def on_files(files, config):
    front = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    names = [f"tdlb_framework.{name}" for name in tdlb.__all__ if name != "hookimpl"]
    names.append("tdlb_framework.simulation.solver.Solver")
    reference = "# Docstrings\n\n" + "\n\n".join(f"::: {name}" for name in names)
    pages = {"index.md": front, "docstrings.md": reference}
    for page in list(files.documentation_pages()):
        for target in set(OUTSIDE.findall(page.content_string)) - {"README.md"}:
            pages[f"source/{target}.txt"] = (ROOT / target).read_text(encoding="utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    markdown = OUTSIDE.sub(r"](source/\1.txt", markdown.replace("](../README.md", "](index.md"))
    page.formulas = []

    def hold(match):
        """A word that Markdown leaves alone, in the formula's place."""
        display = "block" if match[1] else "inline"
        page.formulas.append(convert(match[1] or match[2], display=display))
        if unknown := re.search(r"\\[A-Za-z]+", html.unescape(page.formulas[-1])):
            raise ValueError(f"{page.file.src_uri}: cannot typeset {unknown[0]}")
        return f"FORMULA{len(page.formulas) - 1}END"

    pieces = CODE.split(markdown)
    pieces[::2] = [FORMULA.sub(hold, piece) for piece in pieces[::2]]
    return "".join(pieces)


def on_page_content(content, page, **_):
    return re.sub(r"FORMULA(\d+)END", lambda match: page.formulas[int(match[1])], content)
