site_name: pymc-hb
docs_dir: ../docs
site_dir: ../site
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme: {name: material, font: false}
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The docstrings of fit and its like are completed when they are imported.
          options:
            force_inspection: true
            docstring_style: numpy
            docstring_options: {warnings: false}
            inherited_members: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - For the analyst:
      [tutorial.md, old-map.md, inputs.md, products.md, labels.md, libraries.md, outputs.md,
       mending.md, qgis.md, poor-map.md, areas.md, parcels.md,
       subtypes.md, unmixing.md, cover.md, large-scenes.md]
  - For the PyMC user: [declare.md, recipes.md, fields.md, priors.md, diagnose.md, model.md]
  - Reference: [commands.md, settings.md, api.md, reference.md, compatibility.md, glossary.md]
  - Measurements: [accuracy.md, performance.md, paper.md]
  - Development: [architecture.md, CONTRIBUTING.md]
