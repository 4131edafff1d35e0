"""Each shipped scenario beside its closed form. `python -m docs.gallery` rebuilds the gallery page from these."""
