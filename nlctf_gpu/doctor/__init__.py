"""Finding out whether this installation and its GPU compute what they should."""
