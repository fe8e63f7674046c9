"""From results to displays, and from displays to documents."""
