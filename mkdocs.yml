site_name: jidid
site_description: Doubly robust instrumented difference-in-differences in JAX
hooks: [scripts/manual/hooks.py]
watch: [README.md, jidid]
extra_css: [style.css]

nav:
  - Start here:
      - Home: index.md
      - idea.md
      - Tutorial: tutorial.md
      - designs.md
      - migrating.md
  - Guide:
      - data.md
      - options.md
      - instruments.md
      - controls.md
      - inference.md
      - few-clusters.md
      - robustness.md
      - quantiles.md
      - reporting.md
      - command-line.md
      - saved-fits.md
      - scale.md
      - simulation.md
  - Method and code:
      - method.md
      - correction.md
      - estimands.md
      - jax-function.md
      - architecture.md
  - Evidence:
      - performance.md
      - validation/speed.md
      - validation/gpu.md
      - validation/coverage.md
      - validation/tests.md
      - validation/estimands.md
      - validation/quantiles.md
      - Beside R: validation/r.md
      - Replication:
          - The paper's claims: replication.md
          - Experiment 1: replication/experiment-1.md
          - Experiment 2: replication/experiment-2.md
          - Experiment 3: replication/experiment-3.md
  - Reference: # hooks.py adds a page for each public name
      - Overview: reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts, so that nothing is fetched
  icon:
    logo: material/chart-timeline-variant
  palette:
    primary: white
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
              warn_missing_params: false
            docstring_section_style: list
            extensions: [scripts/manual/docstrings.py]
            filters: public
            group_by_category: false
            heading_level: 1
            inherited_members: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false
