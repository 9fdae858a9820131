"""C sources and Jinja templates of the kernels."""
