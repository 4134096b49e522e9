"""MkDocs hooks: the files of the site that are made at build time."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, with its links made relative to docs/, and the colours of code."""
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "theme/pygments.css", content=HtmlFormatter().get_style_defs(".highlight")))
    return files
