site_name: torch_spge
site_description: Exact sparsity for PyTorch
use_directory_urls: false  # So that the pages open from disk, without a server.
strict: true

nav:
  - Home: index.md  # The README; see docs/theme/hooks.py.
  - The optimizer: optimizer.md
  - Regression: regression.md
  - Losses: losses.md
  - Training: training.md
  - Pruning: pruning.md
  - Monitoring: monitoring.md
  - Devices: devices.md
  - Method: method.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Upgrading: upgrading.md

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
