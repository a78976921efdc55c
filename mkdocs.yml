site_name: jmmc
site_description: From an ODE model and measurements to the distribution of its parameters
site_dir: jmmc-site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [scripts/site_hooks.py]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [scripts/site_hooks.py:ArgumentsAsLists]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery:
      - Kinetics: gallery/kinetics.md
      - An epidemic: gallery/epidemic.md
      - A drug population: gallery/population.md
      - A published network: gallery/network.md
      - A delay: gallery/delay.md
      - Lorenz-63: gallery/lorenz.md
  - Guides:
      - models.md
      - data.md
      - populations.md
      - petab.md
      - choosing.md
      - verdict.md
      - questions.md
  - Reference:
      - reference.md
      - api.md
      - files.md
      - platforms.md
      - speed.md
  - Background:
      - methods.md
      - paper.md
      - kinetic.md
      - sources.md
      - architecture.md
