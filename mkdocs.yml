site_name: MRoPE
site_description: A safety filter for any drone policy, and environments for Crazyflie swarms
docs_dir: build/docs  # python -m website writes it

theme:
  font: false  # the theme would fetch its fonts from the network
  icon:
    logo: material/quadcopter
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [theme/extra.css]
extra:
  polyfills: [theme/iframe-worker.js]

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [build/source]
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav: examples/*

nav:
  - Overview: index.md
  - install.md
  - concepts.md
  - Tutorials:
      - tutorials/train.md
      - tutorials/protect.md
      - tutorials/lab.md
  - Simulation:
      - environment.md
      - physics.md
      - tasks.md
      - space.md
      - maps.md
      - tables.md
      - files.md
      - viewer.md
  - Safety:
      - filter.md
      - proof.md
      - elsewhere.md
      - motors.md
  - Learning and experiments:
      - training.md
      - libraries.md
      - export.md
      - campaigns.md
      - swarm.md
  - The lab:
      - hardware.md
      - supervisor.md
      - emulator.md
      - crazyswarm2.md
  - Reference:
      - reference/environments.md
      - reference/filters.md
      - reference/tasks.md
      - reference/policies.md
      - reference/hardware.md
      - reference/settings.md
      - reference/statuses.md
      - reference/commands.md
      - examples/index.md
  - The project:
      - results.md
      - performance.md
      - paper.md
      - architecture.md
      - contributing.md
