site_name: jaxspec
site_description: Power spectra with nothing to tune, in JAX
theme:
  font: false # the site asks no other host for anything
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
nav:
  - index.md
  - Guides:
      - A first spectrum: guides/first-spectrum.md
      - Is this cycle real?: guides/cycles.md
      - Tones and noise: guides/tones.md
      - Gaps and uneven times: guides/gaps.md
      - Two channels: guides/channels.md
      - The paper's example: guides/paper-example.md
      - Tuning by gradients: guides/tuning.md
      - Monte Carlo studies: guides/monte-carlo.md
      - Inside Equinox and NumPyro: guides/larger-models.md
  - Reference:
      - conventions.md
      - records.md
      - times.md
      - lines.md
      - cycles.md
      - channels.md
      - statuses.md
      - jax.md
      - studies.md
      - cli.md
      - files.md
      - saving.md
  - API:
      - api/spectra.md
      - api/fitting.md
      - api/models.md
      - api/kernels.md
      - api/study.md
  - Method and measurements:
      - lattice.md
      - method.md
      - paper.md
      - accuracy.md
      - speed.md
      - gpu.md
      - references.md
