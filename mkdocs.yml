site_name: rheoforge
site_description: The flow of any fluid whose constitutive law can be written as a formula.
use_directory_urls: false # so that the built pages can be opened straight from the disk
strict: true
exclude_docs: "*.py*"
watch: [rheoforge, runtime]

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/example_sections.py]
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Guide:
      - Tutorial: guide/tutorial.md
      - Examples: guide/examples.md
      - Python: guide/python.md
      - Meshes: guide/meshes.md
      - Meshes in Python: guide/python-meshes.md
      - Regions: guide/regions.md
      - Boundary conditions: guide/boundaries.md
      - Laws: guide/laws.md
      - Heat: guide/heat.md
      - Laws with memory: guide/states.md
      - Viscoelastic laws: guide/viscoelastic.md
      - A rheometer in software: guide/rheometer.md
      - Inertia: guide/inertia.md
      - Runs in time: guide/time.md
      - Seeing and testing a law: guide/law-object.md
      - Exporting a law: guide/export.md
      - Checking a law: guide/law-check.md
      - Fitting a law: guide/fitting.md
      - Units: guide/units.md
      - Paths and residence times: guide/paths.md
      - Pictures and reports: guide/pictures.md
      - Accuracy: guide/accuracy.md
      - Refinement studies: guide/convergence.md
      - Sweeps: guide/sweep.md
      - Derivatives: guide/derivatives.md
      - Optimising: guide/optimize.md
      - Shapes: guide/shapes.md
      - Warnings: guide/warnings.md
      - Linear solvers: guide/linear-solvers.md
      - PETSc and MPI: guide/parallel.md
  - Reference:
      - Case file: reference/case-file.md
      - Command line: reference/command-line.md
      - Formulas: reference/formulas.md
      - Results: reference/results.md
      - Python API: reference/api.md
      - Performance: reference/performance.md
      - Validation: reference/validation.md
  - Internals:
      - The method: internals/method.md
      - Transported fields: internals/coupled.md
      - Derivatives by the adjoint: internals/adjoint.md
      - The error estimate: internals/estimate.md
      - Refinement: internals/refinement.md
      - The paper's experiments: internals/paper.md
      - Architecture: internals/architecture.md
      - Kernel ABI: internals/kernel-abi.md
      - Contributing: internals/contributing.md
