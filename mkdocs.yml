site_name: hpc_coarsen
strict: true
use_directory_urls: false  # so that the site opens from a folder too
hooks: [scripts/site-pages.py]
theme:
  name: readthedocs
  highlightjs: false  # which would come from another host
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: examples/
nav:
  - index.md
  - Learn: [Tutorial: tutorial.md, gallery.md]
  - Use:
      - case.md
      - grid.md
      - starts.md
      - equations.md
      - derivatives.md
      - mobility-and-noise.md
      - flow.md
      - elasticity.md
      - data.md
      - solved-fields.md
      - shapes.md
      - models.md
      - output.md
      - measurements.md
      - quantities.md
      - python.md
      - cluster.md
      - gpu.md
      - backends.md
  - Trust: [accuracy.md, references.md, warnings.md, errors.md, method.md, performance.md, scaling.md]
  - glossary.md
  - CHANGELOG.md
  - CONTRIBUTING.md
