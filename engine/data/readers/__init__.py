"""One reader for each family of file formats; ``detect`` chooses among them."""
