# `python -m docs.site.build` stages the pages in build/manual, and then runs MkDocs on this file.
site_name: pyrogp
docs_dir: ../../build/manual
site_dir: ../../site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # Web fonts would need a network.
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
hooks: [formulas.py]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [docstrings.py]
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Gallery: docs/gallery.md
  - How to:
      - Which field and which method?: docs/choosing.md
      - How do I fit and predict with my own model?: docs/predictive.md
      - How do I get totals and exceedances?: docs/howto/totals.md
      - How do I choose priors?: docs/howto/priors.md
      - How do I use my own likelihood?: docs/howto/own_likelihood.md
      - How do I use my own kernel?: docs/howto/own_kernel.md
      - How do I add a field?: docs/howto/own_field.md
      - How do I check a fit?: docs/howto/checking.md
      - How do I compare models?: docs/howto/comparing.md
      - Why does my fit warn?: docs/troubleshooting.md
      - How do I fit a million rows?: docs/howto/large.md
      - What is this called here?: docs/howto/translating.md
  - Reference:
      - Fields:
          - The catalogue: distributions/README.md
          - distributions/dense_gp.md
          - distributions/nngp.md
          - distributions/space_time_gp.md
          - distributions/areal.md
          - distributions/mesh_gp.md
          - distributions/state_space_gp.md
          - distributions/random_walk_gp.md
          - distributions/ornstein_uhlenbeck.md
          - distributions/nonstationary_gmrf.md
          - distributions/rfft_gp.md
          - distributions/kronecker_gp.md
          - distributions/kronecker_additive.md
          - distributions/low_rank_gp.md
          - docs/kernels.md
          - docs/likelihoods.md
      - Methods:
          - docs/laplace.md
          - docs/modes.md
          - docs/inference.md
          - docs/reparam.md
          - docs/svi.md
          - docs/gibbs.md
          - docs/results.md
          - docs/running.md
      - Ready-made models:
          - docs/models.md
          - docs/spatial.md
          - docs/two_level.md
          - docs/additive.md
          - docs/latent.md
          - docs/sparse.md
          - docs/tables.md
          - docs/defaults.md
      - API:
          - api/pyrogp.md
          - api/distributions.md
          - api/kernels.md
          - api/likelihoods.md
          - api/priors.md
          - api/plots.md
          - api/models.md
          - api/reparam.md
          - api/infer.md
          - api/sparse.md
      - The project:
          - docs/benchmarks.md
          - docs/papers.md
          - docs/architecture.md
