# The tools come from the project's own environment, so their versions are those of `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: layers
        name: layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^(qrff_dask/|pyproject\.toml$)
        pass_filenames: false
