site_name: jaxcg
site_description: Nonlinear conjugate-gradient minimisation in JAX

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - Home: index.md
  - Using jaxcg:
      - Guide: guide.md
      - Stopping and troubleshooting: stopping.md
      - Bounds, manifolds and constraints: constraints.md
      - Fits and error bars: uncertainty.md
      - Derivatives: derivatives.md
      - Batches, devices and GPUs: batches.md
      - optax, Flax and Equinox: optax.md
      - Coming from other libraries: migrating.md
      - Worked examples: examples.md
  - The mathematics:
      - Methods: methods.md
      - Line searches: line-searches.md
      - The four papers: papers.md
      - The workbench: workbench.md
  - Reference:
      - Performance: performance.md
      - Architecture: architecture.md
      - API: api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false
