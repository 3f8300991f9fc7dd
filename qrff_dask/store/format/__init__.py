"""What the files of stores and models hold. `docs/format.md` specifies it."""
