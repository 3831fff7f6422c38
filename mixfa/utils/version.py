"""The package's version, where every layer may import it.

A release takes the next minor number, and its interface is then listed in ``tests/released/``.
Between releases, the version is that of the next one with ``.dev0`` appended.
"""

__version__ = "0.3.0.dev0"
