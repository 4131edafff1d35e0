"""Each shipped scenario beside its closed form. `python -m gallery` rebuilds docs/gallery.md from these comparisons."""
