"""Build with `sphinx-build -W docs docs/_build`. The build runs the examples."""

project = "sklearn_fda_bayes"
copyright = "2026, the sklearn_fda_bayes developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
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
