"""One module per analysis method; ``table`` lists them."""
