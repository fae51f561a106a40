"""Runs the manual's code, links names to the reference, and sorts the gallery.

The pages stay plain Markdown, so they also read well in the repository.
"""

import io
import re
import shutil
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from docutils import nodes
from sphinx import addnodes

import skinv

EXAMPLES = Path(__file__).parents[2] / "examples"
READING_ORDER = """
quickstart spectrum measured_dose_response advertising comparing_intervals changing_the_question
sine_methods curves_as_features measured_theophylline measured_pumping_test ode_model
measured_phenobarbital choosing_alpha choosing_a_kernel pipeline_search radiative_transfer
measured_sandstone deblurring semi_convergence tomography helioseismology measured_solar_rotation
measured_australia measured_sounding
"""
TARGETS = {
    name: f"{module.__name__}.{name}"
    for module in (skinv, skinv.models, skinv.operators, skinv.datasets, skinv.plot)
    for name in module.__all__
    if callable(getattr(module, name))
}
# Many estimators have these methods, and describe them alike.
for method in ("summary", "predict_interval", "to_frame", "derive", "calibrate"):
    TARGETS[method] = f"skinv.NewtonInverter.{method}"


class ReadingOrder:
    """The gallery's sort key. An example that is not listed stops the build."""

    def __init__(self, folder):
        self.names = READING_ORDER.split()

    def __call__(self, path):
        return self.names.index(Path(path).stem)


def _results(code, namespace, figure_path):
    """Run a block, and return Markdown for what it printed, warned of and drew."""
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        exec(code, namespace)
    text = printed.getvalue().rstrip()
    shown = f"\n\n```{{code-block}} text\n:class: output\n{text}\n```" if text else ""
    if plt.get_fignums():
        figure_path.parent.mkdir(exist_ok=True)
        plt.savefig(figure_path, dpi=100)
        plt.close("all")
        shown += f"\n\n![The figure that this code draws](/_drawn/{figure_path.name})"
    return shown


def run_page(app, name, source):
    """The blocks of a page share their names, and run in a folder with the examples' CSV files."""
    if Path(app.env.doc2path(name)).suffix != ".md":
        return
    namespace = {}

    def with_results(block):
        figure_path = Path(app.srcdir, "_drawn", f"{name}-{block.start()}.png")
        return block[0] + _results(block[1], namespace, figure_path)

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for path in EXAMPLES.glob("*.csv"):
            shutil.copy(path, folder)
        page = re.sub(r"```python\n(.*?)```", with_results, source[0], flags=re.S)
    source[0] = re.sub(r"\(\.\./examples/(\w+)\.py\)", r"(gallery/\1.rst)", page)


def link_names(app, doctree):
    """Text such as `NewtonInverter` or `BootstrapCI(resample="block")` becomes a link."""
    for literal in list(doctree.findall(nodes.literal)):
        name = literal.astext().partition("(")[0]
        target = TARGETS.get(name.rpartition(".")[2] if name.startswith("skinv.") else name)
        if target and not isinstance(literal.parent, addnodes.pending_xref | nodes.reference):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link.append(literal)


def skip_plumbing(app, what, name, member, skip, options):
    """Methods that come from scikit-learn or SciPy are documented there."""
    function = getattr(member, "fget", member)
    foreign = not (getattr(function, "__module__", None) or "").startswith("skinv")
    return True if foreign or name.endswith("_request") else None


def setup(app):
    app.connect("source-read", run_page)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-skip-member", skip_plumbing)
