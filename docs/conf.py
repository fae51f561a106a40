"""Build with `sphinx-build --fail-on-warning docs docs/_build`."""

import os

import skinv

project = "skinv"
release = skinv.__version__
copyright = "the skinv developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$" if os.environ.get("SKINV_DATA") else r"[\\/](?!measured_)\w+\.py$",
    "ignore_pattern": r"data_folder\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}


def skip_plumbing(app, what, name, member, skip, options):
    """Methods that come from scikit-learn or SciPy are documented there."""
    function = getattr(member, "fget", member)
    foreign = not (getattr(function, "__module__", None) or "").startswith("skinv")
    return True if foreign or name.endswith("_request") else None


def setup(app):
    app.connect("autodoc-skip-member", skip_plumbing)
