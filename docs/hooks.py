"""MkDocs hooks that show the repository's CHANGELOG.md as a page of the site."""

from pathlib import Path

from mkdocs.structure.files import File

CHANGELOG = Path(__file__).parents[1] / "CHANGELOG.md"


def on_files(files, config):
    text = CHANGELOG.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=text))


def on_page_markdown(markdown, **_):
    """The pages link to the file itself, so that they also work without the site."""
    return markdown.replace("](../CHANGELOG.md", "](changelog.md")
