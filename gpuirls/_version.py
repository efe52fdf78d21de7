"""The release's number, where any layer may import it. It must equal the one in pyproject.toml."""

__version__ = "0.1.0"
