"""Compiled loops, and the tools to write them.

`jit` has the decorators, `arrays` the types of their arguments, and `vectors` the operations on
vector registers. `numba_internals` is the only module that relies on private names of numba.

A loop may be defined anywhere in the package, but the helpers and constants that it uses must be in
its own file or in this folder. A change to any other file does not renew its cached machine code.
"""
