site_name: torch-fbsde
site_description: Stochastic optimal control in PyTorch
hooks: [scripts/site_pages.py]
watch: [README.md, examples, torch_fbsde]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
not_in_nav: source/

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - gallery.md
      - first-steps.md
      - coming-from.md
  - Guides:
      - own-system.md
      - time.md
      - episodes.md
      - jumps.md
      - plants.md
      - methods.md
      - parts.md
      - constraints.md
      - simulators.md
      - running.md
      - rl.md
      - export.md
      - fbsde.md
      - gradients.md
      - bases.md
      - scaling.md
      - troubleshooting.md
  - Reference:
      - api/torch_fbsde.md
      - api/torch_fbsde.methods.md
      - api/torch_fbsde.systems.md
      - api/torch_fbsde.rl.md
      - api/torch_fbsde.tools.md
      - configuration.md
      - systems.md
      - formats.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md
      - native-loops.md
