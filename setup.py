"""Entry point for tools that need one; the metadata is in setup.cfg."""

from setuptools import setup

setup()
