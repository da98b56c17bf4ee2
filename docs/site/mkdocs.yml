# build.py gathers the pages, laid out as in the repository so that their links hold in both.
site_name: jaxlac
docs_dir: ../../build/pages
site_dir: ../../build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [docs/site/style.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Home: README.md
  - Manual:
      - docs/choosing.md
      - docs/modelling.md
      - docs/recipes.md
      - docs/two-stage.md
      - docs/policies.md
      - docs/gradients.md
      - docs/guarantees.md
      - docs/devices.md
      - docs/performance.md
      - docs/glossary.md
  - Notebooks:
      - notebooks/1-projection.md
      - notebooks/2-two-stage.md
      - notebooks/3-restaurant-policy.md
      - notebooks/4-battery.md
      - notebooks/5-learning-to-schedule.md
      - notebooks/6-a-thousand-products.md
      - notebooks/data/README.md
  - API:
      - Overview: docs/api.md
      - Reference: docs/reference.md
  - Inside:
      - docs/algorithms.md
      - docs/paper-table.md
      - docs/architecture.md
      - docs/testing.md
      - CONTRIBUTING.md
      - CHANGELOG.md
