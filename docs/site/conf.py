"""Sphinx's settings for `make docs`.

The source folder is the root of the repository, so a link between two files is written the same
way for the site as for a reader of the plain files.
"""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "railoverlay"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "site_api", "site_layout"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md"]
exclude_patterns = [".*", "build"]

# Read the pages as GitHub does.
myst_heading_anchors = 6
myst_disable_syntax = ["myst_line_comment"]
smartquotes = False
highlight_language = "text"

# The docstrings put names between single backticks.
default_role = "literal"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_domain_indices = False
html_show_copyright = False
html_use_index = False
