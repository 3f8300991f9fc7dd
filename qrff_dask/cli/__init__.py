"""The `qrff` command: arguments in, calls of the library, and text or JSON out.

To keep `qrff --help` quick, the commands import the library only when they run.
"""
