"""Build with `sphinx-build -W docs docs/_build`. The build runs the examples."""

project = "sklearn_fda_bayes"
copyright = "2026, the sklearn_fda_bayes developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
html_theme = "furo"
default_role = "py:obj"  # a name in backticks is a link wherever it can be
smartquotes = False
myst_heading_anchors = 3
# Attributes are shown like parameters. As Sphinx's own fields they would lose their underscore.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
templates_path = ["_templates"]
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator, StanBackendMixin",
    "exclude-members": (
        "get_metadata_routing, set_output, set_fit_request, set_score_request, "
        "set_inverse_transform_request"
    ),
}
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "download_all_examples": False,
    "abort_on_example_error": True,
    "capture_repr": (),
}
