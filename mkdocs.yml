site_name: np-lightning
use_directory_urls: false # so that the pages open from disk
theme:
  font: false # the site asks nothing of the network
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
validation:
  links:
    not_found: warn
    anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
nav:
  - Home: index.md
  - quickstart.md
  - Tutorials:
      - tutorials/noisy-labels.md
      - tutorials/audit.md
      - tutorials/deployment.md
  - Guides:
      - guides/patients.md
      - guides/time-order.md
      - guides/rare-classes.md
      - guides/annotators.md
      - guides/detectors.md
      - guides/tokens.md
      - guides/anomalies.md
      - guides/batch-jobs.md
      - guides/serving.md
      - audits.md
      - own-data.md
      - example.md
  - Reference:
      - api.md
      - commands.md
      - settings.md
      - warnings.md
      - errors.md
      - glossary.md
      - rules.md
      - lightning.md
      - promises.md
      - files.md
      - formats.md
  - Evidence:
      - exact-rule.md
      - weighted-rule.md
      - results.md
      - speed.md
      - studies.md
  - development.md
