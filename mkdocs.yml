site_name: torchcwt
site_description: The continuous wavelet transform and its exact inverse as PyTorch layers
site_dir: build/site
use_directory_urls: false  # The site then also works when it is opened from the disk.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Overview: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Guides:
      - A feature front end: guides/front-end.md
      - Denoising and separation: guides/denoising.md
      - The pretrained suppressor: guides/suppression.md
      - Optimising a signal: guides/optimising.md
      - Analysing a signal: guides/analysis.md
      - Learned filters: guides/learning.md
      - Causal layers and streams: guides/streams.md
      - Deploying a model: guides/deployment.md
      - Coming from another library: guides/migration.md
  - Examples:
      - Classifying time series: examples/classify.md
      - Spoken digits: examples/digits.md
      - ECG denoising: examples/denoise.md
      - Cleaning audio: examples/audio.md
      - Earthquake records: examples/earthquake.md
      - Your own files: examples/files.md
  - Reference:
      - Classes and functions: reference/api.md
      - Terms and conventions: reference/conventions.md
      - Wavelets: reference/wavelets.md
      - Warnings: reference/warnings.md
      - The method: reference/method.md
      - What works with what: reference/compatibility.md
      - Benchmarks: reference/benchmarks.md
      - Architecture: reference/architecture.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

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
            show_symbol_type_heading: true
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$", "!^register_buffer$"]
