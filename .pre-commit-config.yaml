# The hooks use the tools of the `lint` extra, so they are the versions that .ci/run uses. Commit with .venv activated.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^pp_polyrestrict/
        pass_filenames: false
      - id: lint-imports
        name: the direction of the imports
        entry: lint-imports --no-cache
        language: system
        files: ^pp_polyrestrict/
        pass_filenames: false
