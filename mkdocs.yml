site_name: peerwatt
use_directory_urls: false  # so that the site can be read from a folder
exclude_docs: tools/
extra_css: [site.css]
hooks: [docs/tools/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""]}
  - toc: {permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}}

nav:
  - index.md
  - Guides:
      - your-market.md
      - replay.md
      - community.md
      - homes.md
      - service.md
      - one-market.md
      - reputation.md
      - three-phases.md
      - report.md
      - python.md
      - studies.md
      - plugins.md
      - rogues.md
      - faults.md
      - deployment.md
      - microgrids.md
      - phases.md
      - troubleshooting.md
      - extending.md
  - Explanations:
      - architecture.md
      - market.md
      - proof.md
      - network-models.md
      - uncertainty.md
      - traders.md
      - detection.md
      - trust.md
      - settling.md
      - microgrids-method.md
      - phases-method.md
  - Reference:
      - commands.md
      - scenario.md
      - tables.md
      - networks.md
      - devices.md
      - results.md
      - protocol.md
      - benchmarks.md
      - papers.md
      - citations.md
      - glossary.md
