"""Training a filter with Lightning: the module, its data, its loss and its metrics."""
