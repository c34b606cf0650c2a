"""Adds configs/ to the packages that are found, which setup.cfg cannot do: wheels need the presets."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["torch_qnfbs*"]), "torch_qnfbs.presets"])
