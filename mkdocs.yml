site_name: nsgp
site_description: Bayesian inference for nonstationary Gaussian processes
theme: readthedocs
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Inspection imports every extension, even those that this processor cannot run.
            allow_inspection: false
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            heading_level: 3
            filters: ["!^_"]
nav:
  - A first fit: index.md
  - Gallery: gallery.md
  - Geospatial data: geospatial.md
  - One call: auto.md
  - Choosing a model: models.md
  - Smooths and random effects: terms.md
  - Sums of processes and replicates: sums.md
  - Skewed data and outliers: transforms.md
  - Counts, proportions and limits: families.md
  - Time and the sphere: time.md
  - The mathematics: mathematics.md
  - Samplers and warnings: sampling.md
  - The Laplace fit: laplace.md
  - Prediction: prediction.md
  - Checking and plots: checking.md
  - scikit-learn: scikit-learn.md
  - Large data and clusters: large-data.md
  - Writing a plugin: plugins.md
  - Compared with other packages: comparison.md
  - Coming from BayesNSGP: bayesnsgp.md
  - Saved fits: file-format.md
  - Input and limits: limits.md
  - The paper, reproduced: paper.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Architecture: architecture.md
