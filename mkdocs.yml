site_name: torchtimbre
nav:
  - index.md
  - layers.md
  - command.md
  - evaluation.md
  - training.md
  - formats.md
  - model-card.md
  - papers.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_if_no_docstring: true
            merge_init_into_class: true
            show_source: false
            docstring_options: {warn_unknown_params: false}
validation:
  links:
    not_found: info  # the pages also link to examples/; the tests check every link
