"""The Sphinx configuration: ``sphinx-build docs docs/_build``."""

import os
import re
from pathlib import Path

import skrr

project, release, author = "skrr", skrr.__version__, "The skrr developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme, html_title, html_show_copyright = "furo", "skrr", False
myst_heading_anchors, myst_enable_extensions = 2, ["dollarmath"]
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False


def _can_run(example: Path) -> bool:
    """Whether the real surveys that an example loads are at hand. The build downloads none."""
    try:
        for name in set(re.findall(r"fetch_\w+", example.read_text())):
            getattr(skrr.datasets, name)(download_if_missing=False)
    except OSError:
        return False
    return True


os.environ |= {"SKRR_QUICK": "1", "TQDM_DISABLE": "1"}
_examples = Path(__file__).parents[1].glob("examples/*.py")
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "|".join(
        re.escape(os.sep + path.name) for path in _examples if _can_run(path)
    ),
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
