"""Build with `sphinx-build --fail-on-warning docs docs/_build`."""

import os
import sys
from pathlib import Path

import skinv

sys.path.append(str(Path(__file__).parent / "_ext"))

project = "skinv"
release = skinv.__version__
copyright = "the skinv developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "manual",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every check of a docstring's form. A method needs no long summary, example or See Also, and the
# order of arguments is that of their importance. Displays are made by `from_estimator`.
numpydoc_validation_checks = {"all", "ES01", "EX01", "SA01", "SS05", "PR03"}
numpydoc_validation_exclude = {r"Display$", r"^skinv\.(models|datasets|plot)$"}

html_theme = "pydata_sphinx_theme"
html_title = f"skinv {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "tutorial_*": [], "contributing": []}
html_theme_options = {
    "header_links_before_dropdown": 6,
    # With a second sidebar, lines of code would not fit. The long reference pages keep theirs.
    "secondary_sidebar_items": {"api/*": ["page-toc"]},
}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$" if os.environ.get("SKINV_DATA") else r"[\\/](?!measured_)\w+\.py$",
    "ignore_pattern": r"data_folder\.py",
    "within_subsection_order": "manual.ReadingOrder",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
