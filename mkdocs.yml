site_name: jaxevo
site_description: Evolutionary optimisers in JAX, for thousands of independent runs in one call.
use_directory_urls: false  # so that the site also opens from disk
docs_dir: build/docs  # tools/site.py gathers the pages there
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # an algorithm's signature is made when its class is
            extensions: [tools/docstrings.py]
            docstring_options: {warnings: false}  # of types, and of entries for several arguments
            inherited_members: true
            filters: ["!^_", "!^tree_"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            docstring_section_style: list

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - gallery.md
      - troubleshooting.md
      - migrating.md
      - upgrading.md
      - glossary.md
  - Your problem:
      - objectives.md
      - constraints.md
      - fitting.md
      - fronts.md
      - discrete.md
      - simulators.md
      - noise.md
      - networks.md
      - gradients.md
  - Your search:
      - choosing.md
      - steering.md
      - batching.md
      - studies.md
      - cli.md
      - files.md
  - What to expect:
      - promises.md
      - reproducibility.md
      - benchmarks.md
  - The papers:
      - Self-adaptive SBX: papers/sbx.md
      - Crossover hill-climbing: papers/rcma.md
      - Multiple crossovers: papers/mcpc.md
      - Integer and decimal mutation: papers/imdm.md
      - Combined crossover: papers/cco.md
  - Building on it:
      - extending.md
      - architecture.md
      - contributing.md
  - Reference:
      - reference/jaxevo.md
      - reference/algorithms.md
      - reference/ops.md
      - reference/studies.md
      - reference/problems.md
      - reference/random.md
      - reference/fast.md
