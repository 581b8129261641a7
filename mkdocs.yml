site_name: constrainkf
strict: true
use_directory_urls: false  # so that it opens from a folder
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - getting-started.md
  - gallery.md
  - constraints.md
  - your-loop.md
  - bad-data.md
  - censored.md
  - Streets: streets.md
  - choosing.md
  - alternatives.md
  - Smoothing: smoothing.md
  - inertial.md
  - Tables and fitting: tables.md
  - diagnostics.md
  - many-series.md
  - performance.md
  - compatibility.md
  - mathematics.md
  - plugins.md
  - api.md
  - reference.md
  - architecture.md
  - CHANGELOG.md
