from setuptools import setup

setup(cffi_modules=["kernel_shim/build.py:builder"])
