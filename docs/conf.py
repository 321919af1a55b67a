"""The site that `make docs` builds. Its source is the repository, so links work in both."""

from cutbayes import __version__

project = "cutbayes"
release = __version__
root_doc = "index"
include_patterns = ["index.rst", "*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that dollars stay dollars
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # a study and its results have attributes of one name
html_theme = "furo"
html_show_copyright = False
