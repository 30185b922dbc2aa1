"""The release, which saved files record."""

VERSION = "0.1.0"
