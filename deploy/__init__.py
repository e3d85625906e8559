"""The sources of the generated deployment files."""
