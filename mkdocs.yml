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
      - Choosing a method: choosing.md
      - Stopping and statuses: stopping.md
      - Troubleshooting: troubleshooting.md
      - Bounds: bounds.md
      - Unit vectors and orthonormal columns: manifolds.md
      - Fits and error bars: uncertainty.md
      - Scales and warm starts: warm-starts.md
      - Derivatives: derivatives.md
      - Batches and devices: batches.md
      - On a GPU: gpu.md
      - optax, Flax and Equinox: optax.md
      - Coming from other libraries: migrating.md
  - Examples:
      - A map of voxel fits: voxels.md
      - Equality constraints: constraints.md
      - Deblurring an image: deblurring.md
      - The vortices of a condensate: condensate.md
      - A waveform inversion: inversion.md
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
