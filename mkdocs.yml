site_name: jaxdiff
site_description: Derivatives of numbers in JAX
strict: true
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_", "^__call__$"]
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/sensor-log.md
      - tutorials/training.md
      - tutorials/many-series.md
      - tutorials/inverse-problem.md
      - tutorials/discover-a-pde.md
      - tutorials/growth-rate.md
  - How-to guides:
      - smoothing.md
      - uncertainty.md
      - tuning.md
      - robust.md
      - live.md
      - fusion.md
      - rotations.md
      - fields.md
      - points.md
      - models.md
      - equations.md
      - operators.md
      - grids.md
      - simulation.md
      - elements.md
      - formulas.md
      - transforms.md
      - scale.md
      - tools.md
  - Explanation:
      - smoothers.md
      - model.md
      - precision.md
      - study.md
      - architecture.md
  - Reference:
      - API: reference.md
      - methods.md
      - input.md
      - migrating.md
      - examples.md
      - accuracy.md
      - benchmarks.md
