# The manual as a site. `make docs` builds it in site/.
site_name: fovbsm-jax
site_description: Binaural rendering from wearable microphone arrays
use_directory_urls: false  # So that site/index.html can be read without a server.
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
  navigation_depth: 2
extra_css: [site.css]

nav:
  - Overview: index.md
  - Guides:
      - own-device.md
      - rendering.md
      - live.md
      - ambisonics.md
      - voice.md
      - devices.md
      - simulation.md
      - training.md
      - check.md
      - own-method.md
      - evaluation.md
      - listening.md
  - Methods and results:
      - methods.md
      - beam.md
      - focus.md
      - near-field.md
      - models.md
      - results.md
      - benchmarks.md
  - Reference:
      - conventions.md
      - formats.md
      - upgrading.md
      - api.md
      - contributing.md

# A broken link or anchor is a warning, which fails the strict build.
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  - tables
  - toc

hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # The fields of a NamedTuple are not seen as arguments. tests/api checks them.
              warn_missing_types: false
              warn_unknown_params: false
            extensions: [docs/site_examples.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
