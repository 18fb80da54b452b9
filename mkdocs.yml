site_name: tem-torch
site_description: Langevin sampling for PyTorch
strict: true
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              # One entry may name several arguments.
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_", "!^(scheme|scheme_arguments|arg_constraints|projection|periods|diverging|of_rows)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - migrating.md
  - Jobs:
      - A Gibbs measure: sampling.md
      - A scan: scans.md
      - A lattice: lattice.md
      - A free-energy profile: free-energy.md
      - An image: deblurring.md
      - A training loop: training.md
      - A posterior: pyro.md
  - Sample:
      - kernels.md
      - tempering.md
      - regions.md
      - warm-up.md
      - estimates.md
      - driven.md
      - distributions.md
  - Check:
      - warnings.md
      - diagnostics.md
      - coupling.md
      - plots.md
  - Scale:
      - compilation.md
      - checkpoints.md
      - gpus.md
      - large-runs.md
      - command-line.md
      - performance.md
  - The paper:
      - paper.md
      - theory.md
  - Look up:
      - glossary.md
      - api.md
      - reference.md
      - architecture.md
