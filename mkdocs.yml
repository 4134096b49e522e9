site_name: torch_spge
site_description: Exact sparsity for PyTorch
use_directory_urls: false  # So that the pages open from disk, without a server.
strict: true

nav:
  - Home: index.md  # The README; see docs/theme/hooks.py.
  - The optimizer: optimizer.md
  - Regression:
      - Tutorial: tutorial.md
      - Best subsets: regression.md
      - Prediction: prediction.md
      - Losses: losses.md
      - scikit-learn: sklearn.md
  - Networks:
      - Sparse training: networks.md
      - Pruning: pruning.md
      - Export: export.md
      - Which models: models.md
  - Further use:
      - Monitoring: monitoring.md
      - Devices: devices.md
      - Switching: switching.md
      - Upgrading: upgrading.md
  - Reference:
      - API reference: api.md
      - Benchmarks: benchmarks.md
      - The method: method.md
      - Glossary: glossary.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would load from another host. Pygments colours the code at build time.
  navigation_depth: 3
extra_css: [theme/pygments.css, theme/extra.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: "#"}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            # The named members are for the package's solvers and for scikit-learn to call.
            filters: ["!^_", "!^(describe|record|penalty|get_metadata_routing)$"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            heading_level: 3
            show_root_heading: true
            show_bases: false
            show_source: false
            separate_signature: true
            line_length: 1000  # The browser wraps signatures, so the build needs no formatter.
